"""The lab-frame Radon transform and its harmonic moments."""
