"""Checkpoints: where they are kept, when, and which run may resume one. Loops reach them by base/checkpoints.py."""
