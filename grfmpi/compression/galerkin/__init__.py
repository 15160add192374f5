"""The paper's Galerkin method, in spline wavelets on curves."""
