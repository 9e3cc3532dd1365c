"""The vertices, edges and faces of each kind of cell."""

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}
VERTICES = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "hexahedron": 8}


def corner_lists(text: str) -> list[list[int]]:
    """Return the lists that a text of digits stands for: "01 12" gives [[0, 1], [1, 2]]."""
    return [[int(digit) for digit in word] for word in text.split()]


# In the order of the mid-side nodes of VTK's second-order cells.
EDGES = {
    "line": corner_lists("01"),
    "triangle": corner_lists("01 12 20"),
    "quad": corner_lists("01 12 23 30"),
    "tetra": corner_lists("01 12 20 03 13 23"),
    "hexahedron": corner_lists("01 12 23 30 45 56 67 74 04 15 26 37"),
}
# Outward-oriented. A cube lists its faces as (x low, x high, y low, ...).
FACES = {
    "line": corner_lists("0 1"),
    "triangle": corner_lists("01 12 20"),
    "quad": corner_lists("30 12 01 23"),
    "tetra": corner_lists("021 013 032 123"),
    "hexahedron": corner_lists("0473 1265 0154 3762 0321 4567"),
}
FACE_KINDS = {"line": "vertex", "triangle": "line", "quad": "line", "tetra": "triangle", "hexahedron": "quad"}
