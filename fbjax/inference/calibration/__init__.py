"""Checks of a model or a posterior: against the events, and on toy experiments."""
