"""The Poisson likelihood of events."""
