"""True recoil spectra."""

from fbjax.experiment.backgrounds.measured import Background


class RecoilBackground(Background):
    """Not written yet."""
