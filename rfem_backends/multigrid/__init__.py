"""The backend "multigrid": conjugate gradients, preconditioned by a hierarchy in the degree and then in the mesh."""
