"""Boxes with fixed lines and holes, and their tensor-product meshes."""
