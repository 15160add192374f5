"""Errors and checks, array types, the compiler, reports and the interface to checkpoints. Nothing here needs MPI."""
