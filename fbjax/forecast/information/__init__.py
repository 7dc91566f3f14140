"""Fisher information, and the errors that follow from it."""
