"""Array operations that run alike in NumPy, on a tape for gradients, and in compiled JAX programs."""
