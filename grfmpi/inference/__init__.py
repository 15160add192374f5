"""Kriging, likelihood and multilevel Monte Carlo."""
