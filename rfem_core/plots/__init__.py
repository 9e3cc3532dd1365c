"""Pictures, each drawn on a matplotlib axis."""
