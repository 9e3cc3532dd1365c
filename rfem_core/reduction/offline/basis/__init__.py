"""The snapshots of the full-order model, and the reduced basis that they give."""
