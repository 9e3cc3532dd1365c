"""The backend "jax": a multifrontal sparse solver in JAX alone, for accelerators."""
