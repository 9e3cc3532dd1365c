"""Tables of parameter values."""
