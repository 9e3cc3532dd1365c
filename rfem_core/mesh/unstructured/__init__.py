"""Meshes of triangles, quadrilaterals, tetrahedra and hexahedra, and the domains that they stand for."""
