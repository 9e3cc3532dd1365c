"""One network that maps parameters to meshes, and what is done with it."""
