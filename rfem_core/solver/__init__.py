"""The boundary between the differentiable core and the solver backends."""
