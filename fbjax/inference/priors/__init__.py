"""Priors on the halo."""
