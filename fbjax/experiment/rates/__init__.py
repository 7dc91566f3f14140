"""The Radon transform folded with the response: rates and counts as measured."""
