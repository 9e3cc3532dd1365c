"""The equations that decide the coefficients of a solution, and the checks on their data and quadrature."""
