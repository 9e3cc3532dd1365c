"""Solves sparse linear systems and eigenproblems with any backend, checks the results, and differentiates them.

A matrix is a `pattern` and its values. `selection` picks a `backend` for it, `linear` calls that backend (through
`host` if it is not JAX code), and `status` judges the solution. `eigen` and `mode_derivatives` are for modes.
"""
