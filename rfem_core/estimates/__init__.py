"""The errors of a solution: estimated in a richer space, cell by cell, or true where the answer is known."""
