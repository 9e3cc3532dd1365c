"""Cells of a higher geometric order."""
