"""Conforming refinement of unstructured meshes."""
