"""What a mesh is chosen to minimise."""
