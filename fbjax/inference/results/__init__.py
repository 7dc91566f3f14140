"""What fits and samplers return."""
