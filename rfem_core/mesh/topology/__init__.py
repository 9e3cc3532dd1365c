"""What stays when the nodes of an unstructured mesh move: how its cells join, and their groups."""
