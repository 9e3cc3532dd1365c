"""Chooses the full-order model: the space, and the mesh for each case."""
