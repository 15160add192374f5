"""Scaling studies. Nothing here may start MPI."""
