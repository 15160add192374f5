"""Covariance and its kinds; samples, modes and the measured errors."""
