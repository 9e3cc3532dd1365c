"""Writes the program of the online stage, and chooses its size."""
