"""Multilevel Monte Carlo: from samples to running sums, and from those to a covariance."""
