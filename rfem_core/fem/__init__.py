"""Finite element spaces, and the operator that evaluates a weak form on them."""
