"""The numbers that users ask of a solution: integrals, maxima, values at points, and reactions."""
