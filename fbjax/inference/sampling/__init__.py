"""Posteriors, by NUTS."""
