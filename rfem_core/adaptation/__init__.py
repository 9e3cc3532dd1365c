"""The best mesh for one parameter value."""
