"""The finite element solution on one mesh, and its error."""
