"""Lifted wavelets, for any kernel on any set of points."""
