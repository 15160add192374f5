"""The likelihood, and its maximum by Fisher scoring."""
