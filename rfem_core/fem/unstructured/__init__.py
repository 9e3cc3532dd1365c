"""The Lagrange space on triangles, quadrilaterals, tetrahedra and hexahedra."""
