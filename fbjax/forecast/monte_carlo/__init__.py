"""Tests and limits from toys, for where the asymptotic formulae do not hold."""
