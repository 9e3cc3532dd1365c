"""Many cases in compiled batches: sweeps, and the errors of a family of meshes."""
