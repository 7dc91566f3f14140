"""Sums over all that an experiment can measure."""
