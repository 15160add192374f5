"""What a field's covariance is: kernels and operators."""
