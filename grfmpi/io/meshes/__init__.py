"""Mesh files, and outputs for ParaView."""
