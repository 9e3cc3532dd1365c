"""Solves sparse linear systems and eigenproblems with any backend, checks the results, and differentiates them.

A matrix is a `pattern` and its values. `linear` solves it with a `backend` (through `host` if that is not JAX code),
and `status` judges the solution. `eigen` finds modes.
"""
