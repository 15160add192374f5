"""Covariances that an operator defines: finite elements, and splines on curves."""
