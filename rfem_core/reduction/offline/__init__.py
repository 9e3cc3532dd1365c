"""The offline stage, which chooses the mesh, the basis and the points of a reduced model."""
