"""The likelihood at one mass, reduced to a few cells and to first order in its nuisances, for fits by the million."""
