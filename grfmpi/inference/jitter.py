"""The least noise that fitting and kriging give an observation, so that both rest on one model."""

OBSERVATION_JITTER = 1e-10
"""The share of the field's variance that is added to each observation's noise, to outlast rounding."""
