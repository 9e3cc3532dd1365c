"""The vertices, edges and faces of each kind of cell."""

# Only files have these kinds, and reading cuts them into tetrahedra. The numbers are those of their vertices.
CUT_KINDS = {"wedge": 6, "pyramid": 5}
VERTICES = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "hexahedron": 8, **CUT_KINDS}
DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, **dict.fromkeys(("tetra", "hexahedron", *CUT_KINDS), 3)}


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
    "wedge": corner_lists("01 12 20 34 45 53 03 14 25"),
    "pyramid": corner_lists("01 12 23 30 04 14 24 34"),
}
# Outward-oriented. A cube lists its faces as (x low, x high, y low, ...). Where a cell has faces of both kinds, a
# triangle is written as a quadrilateral that repeats a vertex.
FACES = {
    "line": corner_lists("0 1"),
    "triangle": corner_lists("01 12 20"),
    "quad": corner_lists("30 12 01 23"),
    "tetra": corner_lists("021 013 032 123"),
    "hexahedron": corner_lists("0473 1265 0154 3762 0321 4567"),
    "wedge": corner_lists("0143 1254 2035 0211 3455"),
    "pyramid": corner_lists("0321 0144 1244 2344 3044"),
}
FACE_KINDS = {
    **{"line": "vertex", "triangle": "line", "quad": "line", "tetra": "triangle"},
    **dict.fromkeys(("hexahedron", *CUT_KINDS), "quad"),
}
