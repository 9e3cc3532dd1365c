"""The errors that readers raise. Each message follows "Cannot read the mesh NAME: ", so it starts in lower case."""


class FormatError(ValueError):
    """Why a mesh file is refused, and the cure."""


class DamagedMeshError(FormatError):
    """The file does not follow its format."""

    def __init__(self, fault: str = "its counts and its numbers do not agree") -> None:
        super().__init__(f"it is truncated or damaged: {fault}. Copy it, or export it, again.")


def unsupported_cells(name: str) -> str:
    return (
        f"it has {name} cells, which are unsupported. Mesh it with triangles, quadrilaterals, tetrahedra or "
        "hexahedra only, and of the first order if the format has no others."
    )
