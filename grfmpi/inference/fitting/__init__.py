"""The likelihood, and the climb to its maximum."""
