"""The space on tensor meshes of a box, with its fast paths."""
