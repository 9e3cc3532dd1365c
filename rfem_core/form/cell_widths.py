"""How narrow the cells of a tensor mesh may get. Saved models depend on these bounds."""

from __future__ import annotations

from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.box.blocks import Blocks

# A width is at least this fraction of its position, so that quadrature points inside it stay distinct.
RELATIVE_WIDTH = 1e-12
# And it is at least this fraction of the box: a narrow cell between unknowns costs as many digits as it is narrow.
NARROWEST_IN_1D = 1e-12
NARROWEST = 1e-10
# Next to a zero Dirichlet value at the origin of an interval, both the position and the solution are small enough
# to resolve far more. There the bound only keeps the derivative of a singular source from overflowing.
NARROWEST_AT_ORIGIN = 1e-100


def smallest_widths(form: WeakForm, blocks: Blocks) -> list[float]:
    """For each axis, the bound that holds wherever the cell lies."""
    fraction = NARROWEST
    if form.dimension == 1 and not form.shape.moves:
        zero_faces = [face for c in form.conditions if c.is_zero for face in blocks.faces(c.on)]
        is_held_at_origin = any(face.is_outer and blocks.lines[0][-face.side] == 0 for face in zero_faces)
        fraction = NARROWEST_AT_ORIGIN if is_held_at_origin and form.components == 1 else NARROWEST_IN_1D
    return [fraction * float(lines[-1] - lines[0]) for lines in blocks.lines]
