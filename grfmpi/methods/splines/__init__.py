"""The Galerkin method in spline wavelets, for kernels and operators on curves."""
