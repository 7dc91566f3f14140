"""An instrument, and what it does to a recoil."""
