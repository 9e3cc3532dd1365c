"""The `WeakForm`: the traced and checked problem that every later stage reads."""
