"""One module for each format in which meshes and solutions are written."""
