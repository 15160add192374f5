"""The matrix R = T K T', its measured error, and the Covariance that holds both."""
