"""Quenching."""

import equinox as eqx


class Lindhard(eqx.Module):
    """Not written yet."""
