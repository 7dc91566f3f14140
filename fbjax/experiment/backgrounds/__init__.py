"""Sources of events other than the WIMP."""
