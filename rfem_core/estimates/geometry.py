"""The error of the geometry itself, which no richer space shows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rfem_core.equations.base import Equation, State
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case
from rfem_core.mesh.names import written
from rfem_core.outputs.sampling import Function

# Facets that turn by an angle theta miss about this share of theta^2 of an area or a length.
FACET_DEFECT = 1 / 6
# As a share of the largest.
NEGLIGIBLE_GAP = 1e-6


class OnTrueSurface(NamedTuple):
    """A solution on the estimated true surface, and its difference from the first, in the same points."""

    function: Function
    state: State
    difference: np.ndarray
    # Where the two surfaces lie farthest apart.
    point: np.ndarray


def on_true_surface(
    equation: Equation, function: Function, given: State, case: Case, rule: Rule
) -> OnTrueSurface | None:
    """None unless some cells are curved."""
    space, mesh, p, u = function
    truer = mesh.on_true_surface()
    if truer is None:
        return None
    state = equation.counterpart(truer, case, rule, equation.solve_on_host(truer, case, rule), given)
    positions = np.asarray(space.node_positions(mesh)).T
    gaps = np.asarray(space.node_positions(truer)).T - positions
    sizes = np.abs(gaps).max(1)
    moved = np.flatnonzero(sizes > NEGLIGIBLE_GAP * sizes.max())
    difference = np.array(state.u - u)
    slopes = np.nan_to_num(space.evaluate(mesh, u, positions[moved])[1:])
    difference[:, moved] -= np.einsum("amn,na->mn", slopes, gaps[moved])
    return OnTrueSurface(Function(space, truer, p, state.u), state, difference, positions[sizes.argmax()])


def curve_message(point: np.ndarray, size: float) -> str:
    return (
        f"The curved cells, which are farthest from their true surface near {written(point)}, may limit the accuracy "
        f"to about {size:.2g}. Refining them keeps that error. Mesh the geometry again: "
        "in Gmsh, raise Mesh.ElementOrder, up to 4, or Mesh.MeshSizeFromCurvature."
    )


def facet_message(point: np.ndarray, size: float) -> str:
    return (
        f"The straight facets near {written(point)} seem to stand for a curved boundary. "
        f"If so, they limit the accuracy to about {size:.2g}, which the error estimate leaves out, and stresses "
        "and fluxes at their corners grow without limit as the degree rises. Mesh the curve more finely, or with "
        "curved cells: in Gmsh, raise Mesh.MeshSizeFromCurvature, or set Mesh.ElementOrder = 3."
    )
