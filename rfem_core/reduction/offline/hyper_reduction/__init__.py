"""Hyper-reduction: a few points from which the reduced matrices of any case follow, whatever the size of the mesh."""
