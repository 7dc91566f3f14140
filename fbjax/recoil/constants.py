"""Physical constants (CODATA 2018) and conversions to the package's units."""

SPEED_OF_LIGHT = 299_792.458  # km/s
PROTON_MASS = 0.938_272_088_16  # GeV
ELECTRON_MASS = 0.510_998_95e-3  # GeV
ATOMIC_MASS = 0.931_494_102_42  # GeV
HBAR_C = 0.197_326_980_4  # GeV fm
FERMI_CONSTANT = 1.166_378_7e-5  # 1/GeV^2
FINE_STRUCTURE = 7.297_352_569_3e-3
G_PROTON, G_NEUTRON = 5.5857, -3.8261  # twice their magnetic moments, in nuclear magnetons

KEV = 1e-6  # GeV
TONNE = 5.609_588_603e29  # GeV
DAY = 86_400.0  # s
YEAR = 365.25 * DAY  # s, Julian
ASTRONOMICAL_UNIT = 149_597_870.7  # km
