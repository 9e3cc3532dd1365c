"""The finite element solution on one mesh, its energy and its error."""
