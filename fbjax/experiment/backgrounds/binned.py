"""Binned templates."""

from fbjax.experiment.backgrounds.measured import MeasuredBackground


class BinnedBackground(MeasuredBackground):
    """Not written yet."""
