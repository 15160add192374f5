"""Prediction from observations: the system, its solution, standard deviations and samples."""
