"""Straight-line programs: functions of a few numbers that are plain data, and run in NumPy, in JAX and in C."""
