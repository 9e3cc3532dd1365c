"""Maps from a vector of variables to a valid mesh."""
