"""Square roots: the contour integral, Cholesky factors and modes."""
