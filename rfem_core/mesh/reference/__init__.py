"""Reference cells, polynomials on them, and their maps onto the cells of a mesh."""
