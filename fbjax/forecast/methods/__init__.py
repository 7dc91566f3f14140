"""The ways to set a limit."""
