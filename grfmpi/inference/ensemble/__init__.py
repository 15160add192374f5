"""The parts of `estimate`: from samples to running sums, and from those to a covariance."""
