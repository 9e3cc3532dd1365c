"""Finite element spaces, and the functions that assemble and integrate on them."""
