"""What makes a Covariance: one folder per method, the choice among them, and `load`."""
