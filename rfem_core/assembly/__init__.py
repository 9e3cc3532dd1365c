"""From a mesh to a sparse system, and from coefficients to an energy."""
