"""From a discretised problem to the coefficients of its solution, with quadrature that can be trusted."""
