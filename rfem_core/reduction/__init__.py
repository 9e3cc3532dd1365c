"""Reduced models: Galerkin solutions in a small basis, whose cost does not depend on the mesh."""
