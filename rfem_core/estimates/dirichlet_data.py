"""Dirichlet data that the richer space misses too, such as a narrow peak between its nodes.

The miss g - u of the data g is sampled densely on each face, and fitted by a polynomial of the richer degree. Where
the fit leaves more than it explains, a comparison of the two spaces says nothing about that face.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array, to_host
from rfem_core.fem.patch import true_weights
from rfem_core.fem.pieces import Piece
from rfem_core.fem.quadrature import LineRule
from rfem_core.form.outputs import CheckedOutput, Quantity
from rfem_core.form.supports import Condition
from rfem_core.form.terms import place_marker
from rfem_core.kernels.case import Case
from rfem_core.mesh.names import written
from rfem_core.outputs.maxima import maximum
from rfem_core.outputs.sampling import Result
from rfem_core.util.caching import cached_on_owner

SAMPLES = 2**15  # on all faces of one condition, unless the fit needs more
NEGLIGIBLE_MISS = 1e-7  # of the largest value of the data


class MissedData(NamedTuple):
    """The miss, as a share of the range of the solution: its largest value, and its mean over the held boundary."""

    largest: float
    mean: float
    message: str
    cells: np.ndarray  # those at the faces with a miss
    sizes: np.ndarray  # the largest miss at each of them


class _Faces(NamedTuple):
    """For each of some faces: its cell, its area, the largest miss and its point, and the integral of the miss."""

    cells: np.ndarray
    areas: np.ndarray
    peaks: np.ndarray
    points: Float[np.ndarray, "n d"]
    integrals: np.ndarray


def _fitted(values: Float[np.ndarray, "... faces"], t: np.ndarray, degree: int) -> np.ndarray:
    """Return the least-squares fit, on each face, of values on a grid with the coordinates `t` along each axis."""
    basis, _ = np.linalg.qr(np.polynomial.legendre.legvander(2 * t - 1, degree))
    for axis in range(values.ndim - 1):
        values = np.moveaxis(np.moveaxis(values, axis, -1) @ basis @ basis.T, -1, axis)
    return values


def _on_faces(result: Result, condition: Condition, piece: Piece, degree: int) -> _Faces:
    space, mesh, case, u = result.function
    [place], cells, k = piece.terms, piece.cells(mesh), piece.dimension
    count = max(int((SAMPLES / len(cells)) ** (1 / k)), 2 * degree + 2)
    t = (np.arange(count) + 1 / 2) / count
    patch = piece.cell_patch(mesh, cells, [LineRule(t, np.full(count, 1 / count)).for_all_cells()] * k)
    weights = np.asarray(true_weights(space.form, patch, place) + 0 * patch.weights)
    data = patch.sample(condition.data, case, patch.mask(place), space.form.anchor(condition))
    miss = np.nan_to_num(data - patch.derivatives(u, [0])[0][condition.component]) * (weights > 0)
    miss = miss.reshape(*[count] * k, len(cells))
    fit = _fitted(miss, t, degree)
    # A fit is poorest at the rim of a face, where the nodes are dense and an interpolant is not.
    inwardness = ops.product(ops.along(2 * np.sqrt(t * (1 - t)), axis, k + 1) for axis in range(k))
    left, explained = (np.abs(part).reshape(-1, len(cells)) for part in (inwardness * (miss - fit), fit))
    is_missed = left.max(0) > np.maximum(explained.max(0), NEGLIGIBLE_MISS * np.abs(np.nan_to_num(data)).max())
    points = np.reshape([np.broadcast_to(x, weights.shape) for x in patch.points], (-1, *left.shape))
    miss, weights = is_missed * np.abs(miss).reshape(left.shape), weights.reshape(left.shape)
    at_peaks = points[:, left.argmax(0), np.arange(len(cells))].T
    return _Faces(piece.mesh_cells(cells), weights.sum(0), miss.max(0), at_peaks, (weights * miss).sum(0))


def _held_faces(result: Result) -> Iterator[_Faces]:
    form, space = result.equation.form, result.equation.space
    for condition in form.conditions:
        if condition.data.varies and form.domain.has_faces(place := form.holding_place(condition)):
            _, degree = space.enriched(result.mesh)
            for piece in space.pieces_at(place_marker(condition.label, None, place, form.dimension)):
                if len(piece.cells(result.mesh)):
                    yield _on_faces(result, condition, piece, degree)


@cached_on_owner
def missed_data(result: Result) -> MissedData:
    """Return what both spaces miss of the Dirichlet data. Data that jump have a warning of their own."""
    form, space = result.equation.form, result.equation.space
    is_searched = form.dimension > 1 and space.is_readable and not len(result.jumps.sizes)
    with np.errstate(all="ignore"):
        parts = list(_held_faces(to_host(result))) if is_searched else []
    if not any(part.peaks.any() for part in parts):
        return MissedData(0.0, 0.0, "", np.zeros(0, int), np.zeros(0))
    faces = _Faces(*map(np.concatenate, zip(*parts)))
    spread = max(np.ptp(np.asarray(space.vertex_values(result.mesh, result.state.u)), axis=1).max(), faces.peaks.max())
    point = faces.points[faces.peaks.argmax()]
    message = (
        f"The cells of {form.name!r} do not resolve its Dirichlet data near {written(point)}, where the solution "
        f"misses them by {faces.peaks.max():.2g}. The error estimates allow for that only roughly. Use smaller cells "
        "there, or `adapt` with a `tolerance`."
    )
    sizes, mean = faces.peaks / spread, faces.integrals.sum() / (faces.areas.sum() * spread + TINY)
    return MissedData(float(sizes.max()), float(mean), message, faces.cells[sizes > 0], sizes[sizes > 0])


def peak_of_data(result: Result, output: CheckedOutput) -> float:
    """Return a lower bound of a maximum: the peak of its quantity on the Dirichlet data themselves.

    All spaces take the data at a vertex. So where their peak lies there, they agree though the true one lies beside it.
    """
    form, place, peaks = result.equation.form, output.place, [-np.inf]
    is_of_value = form.components == 1 and form.offset is None and not output.quantity.uses_gradient
    if not is_of_value or form.dimension == 1 or place.region is not None or len(result.jumps.sizes):
        return -np.inf
    for condition in form.conditions:
        held = form.holding_place(condition)
        if condition.data.varies and form.domain.has_faces(held) and place.on in (None, condition.on):
            faces = place_marker(condition.label, None, held, form.dimension)
            with np.errstate(all="ignore"):
                peak = maximum(faces, _on_data(condition, output.quantity), to_host(result).function)
            peaks.append(float(peak.value))
    return float(np.nanmax(peaks))


@cached_on_owner
def _on_data(condition: Condition, quantity: Quantity) -> Quantity:
    """Return the quantity with the data in place of the value."""
    function, data = quantity.function, condition.data

    def on_data(z: Array, p: Case) -> Array:
        return function.at(jnp.asarray(z).at[quantity.state_start].set(data.at(z[: data.dimension], p)), p)

    return dataclasses.replace(quantity, function=function.derived(on_data))
