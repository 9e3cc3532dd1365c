"""The errors that readers raise. Each message follows "Cannot read the mesh NAME: ", so it starts in lower case."""


class FormatError(ValueError):
    """A mesh file is refused. The message gives the cause and the cure."""


class DamagedMeshError(FormatError):
    """The file does not follow its format."""

    def __init__(self, fault: str = "its counts and its numbers do not agree") -> None:
        super().__init__(f"it is truncated or damaged: {fault}. Copy it, or export it, again.")


def unsupported_cells(name: str) -> str:
    """Return the message that refuses cells of the type `name`."""
    return (
        f"it has {name} cells, which are unsupported. Mesh it with triangles, quadrilaterals, tetrahedra, wedges, "
        "pyramids or hexahedra only, and of the first order if the format has no others."
    )
