"""PETSc matrices and shells, the contour integral, Cholesky factors and eigenpairs."""
