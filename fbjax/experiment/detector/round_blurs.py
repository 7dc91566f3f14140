"""Round blurs."""

import equinox as eqx


class BlurMixture(eqx.Module):
    """Not written yet."""


class RoundBlur(eqx.Module):
    """Not written yet."""
