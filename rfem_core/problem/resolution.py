"""How narrow the cells of a tensor mesh may get."""

from __future__ import annotations

from rfem_core.mesh.box import Box
from rfem_core.problem.problem import Problem

# A width is at least this fraction of its position, so that quadrature points inside it stay distinct.
RELATIVE_WIDTH = 1e-12


def smallest_width(problem: Problem, axis: int) -> float:
    """The bound that holds wherever the cell lies.

    A narrow cell between unknowns costs the solve as many digits as it is narrow. Only next to a zero
    Dirichlet value at the origin of an interval are both the position and the solution small enough to
    resolve far more; there the bound keeps the derivative of a singular source from overflowing.
    """
    box = problem.domain
    assert isinstance(box, Box)
    lines = box.lines[axis]
    ends = {lines[-side] for c in problem._conditions if c.zero for _, side, outer in box._faces(c.on) if outer}
    held = box.dimension == problem.components == 1 and 0.0 in ends
    return float(lines[-1] - lines[0]) * (1e-100 if held else 1e-12 if box.dimension == 1 else 1e-10)
