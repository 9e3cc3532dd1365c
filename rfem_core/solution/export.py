"""A solution as a picture, or as a file."""

from __future__ import annotations

import dataclasses
import numbers
import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from rfem_core.arrays.types import to_host
from rfem_core.form.lowering.outputs import traced_quantity
from rfem_core.form.outputs import Quantity
from rfem_core.form.weak_form import WeakForm, whole_domain
from rfem_core.formats.atomic import check_writable
from rfem_core.formats.mesh_writer import SUFFIXES, write_mesh
from rfem_core.mesh.data import STRAIGHT, lagrange_cells
from rfem_core.outputs.maxima import maximum
from rfem_core.outputs.sampling import (
    COEFFICIENTS_AT_ONCE,
    Result,
    as_points,
    chain_fields,
    named_field,
    quantity_in_cells,
)
from rfem_core.plots.fields import Drawn, Motion, Slice, draw_field
from rfem_core.problem.outputs import OutputFunction
from rfem_core.util.errors import RfemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# By default the largest displacement is drawn as about this share of the body.
DEFORMED_SHARE = 0.1


def draw_result(
    result: Result,
    ax: Axes | None,
    heights: Sequence[float | None],
    field: str | OutputFunction,
    deformed: bool | float,
) -> Axes:
    """Draw a field. `heights` holds, for each axis, the place of a slice or None."""
    result = to_host(result)
    form = result.equation.form
    cuts = [Slice(axis, height) for axis, height in enumerate(heights) if height is not None]
    if len(cuts) > 1:
        raise RfemError("A picture shows one slice. Give only one of x, y and z.")
    if callable(field):
        label, quantity = "f", traced_quantity(field, form, "The field")
    else:
        check_field(form, str(field))
        label = "u" if field == "deformed" else str(field)
        quantity = named_field(form, label)
    drawn = Drawn(partial(_values, result, quantity), label)
    if form.dimension > 1 and result.equation.space.is_readable:
        drawn = _with_extremes(drawn, result, quantity)
    factor = deformation_factor([result], deformed or field == "deformed")
    degree = result.equation.degree
    motion = Motion(partial(_values, result, named_field(form, "u")), factor, degree) if factor else None
    return draw_field(result.mesh.data(), drawn, ax, cuts[0] if cuts else None, motion, degree)


def _with_extremes(drawn: Drawn, result: Result, quantity: Quantity) -> Drawn:
    """Add the extremes of a quantity, or of its magnitude, the larger first. Pixels would miss a narrow peak."""
    f, place = quantity.function, whole_domain(result.equation.form)

    def extreme(sign: int) -> tuple[float, np.ndarray]:
        signed = f.derived(lambda z, p: sign * (jnp.linalg.norm(f.at(z, p)) if f.shapes.shape else f.at(z, p)))
        peak = maximum(place, dataclasses.replace(quantity, function=signed), result.function)
        return sign * float(peak.value), np.asarray(peak.point)

    with np.errstate(all="ignore"):
        found = [pair for pair in map(extreme, (1, -1)) if np.isfinite(pair[0])]
    found.sort(key=lambda pair: -abs(pair[0]))
    return drawn._replace(extremes=tuple(value for value, _ in found), peak=found[0][1] if found else None)


def check_field(form: WeakForm, field: str) -> None:
    """Raise an `RfemError` unless a field can be drawn."""
    if field in ("stress", "strain"):
        raise RfemError(f"The {field} is a tensor. Draw a component, such as '{field}_xx', or 'von_mises'.")
    if field == "deformed":
        _require_displacement(form)
    elif field != "u":
        named_field(form, field)


def _require_displacement(form: WeakForm) -> None:
    if form.components != form.dimension or form.dimension == 1:
        raise RfemError(f"Only a displacement deforms a body, and the solution of {form.name!r} is none.")


def _values(result: Result, quantity: Quantity, points: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
    """Return a quantity at points. Their cells, if they are known, save the search."""
    equation = result.equation
    if cells is not None and equation.space.is_readable:
        stored, function = result.mesh.stored_cells[cells], result.function
        count = 1 + len(points) * (equation.degree + 1) ** equation.form.dimension // COEFFICIENTS_AT_ONCE
        groups = np.array_split(np.arange(len(points)), count)
        with np.errstate(all="ignore"):
            parts = [quantity_in_cells(stored[i], points[i], np.ones(len(i)), quantity, function) for i in groups]
        return np.hstack(parts).T.reshape(-1, *quantity.function.shapes.shape)
    if quantity is not named_field(equation.form, "u"):
        return np.asarray(result.quantity(quantity, points))
    values = np.asarray(result.derivatives(as_points(points, result.mesh.dimension)))[..., 0]
    return values[:, 0] if values.shape[1] == 1 else values


def deformation_factor(results: Sequence[Result], deformed: bool | float) -> float:
    """Return one factor on the displacements of all results: the given one, or a round one; zero for none."""
    if not deformed:
        return 0.0
    _require_displacement(results[0].equation.form)
    if not isinstance(deformed, numbers.Real | np.bool_):
        raise RfemError(f"`deformed` is True, or the factor by which displacements are drawn; got {deformed!r}.")
    if deformed is not True:
        return float(deformed)
    largest = max(np.linalg.norm(r.equation.space.vertex_values(r.mesh, r.state.u), axis=0).max() for r in results)
    size = np.ptp(np.asarray(results[0].mesh.points), axis=0).max()
    factor = float(f"{DEFORMED_SHARE * size / largest:.1g}") if largest else 1.0
    # A large displacement means nothing in linear elasticity, but a nonlinear law describes it.
    return max(factor, 1.0) if results[0].equation.form.is_nonlinear else factor


def save_result(result: Result, path: str | os.PathLike[str], vertex_values: np.ndarray) -> None:
    check_writable(path, SUFFIXES)
    result = to_host(result)
    equation, is_gmsh = result.equation, os.fspath(path).lower().endswith(".msh")
    form, degree = equation.form, 1 if is_gmsh else equation.degree
    data = result.mesh.data(degree)
    degree = data.node_offsets.order if data.node_offsets.cells else degree
    if (is_gmsh and degree == 1) or not equation.space.is_readable:
        write_mesh(path, data._replace(node_offsets=STRAIGHT), {"u": vertex_values})
        return
    lattice = lagrange_cells(data, degree)
    function = result.function
    # Each node takes the mean over the cells that it belongs to, which keeps the lips of a crack apart.
    nodes = np.concatenate([block.ravel() for block in lattice.blocks.values()])
    widths = np.concatenate([np.full(len(block), block.shape[1]) for block in lattice.blocks.values()])
    cells = result.mesh.stored_cells.repeat(widths)
    shares = 1 / np.bincount(nodes)[nodes]
    groups = np.array_split(np.arange(len(nodes)), 1 + len(nodes) * widths.max() // COEFFICIENTS_AT_ONCE)

    def at_nodes(name: str) -> np.ndarray:
        quantity = named_field(form, name)
        values = np.zeros((len(lattice.points), *quantity.function.shapes.shape))
        for group in groups:
            weighted = quantity_in_cells(cells[group], lattice.points[nodes[group]], shares[group], quantity, function)
            np.add.at(values, nodes[group], np.reshape(weighted.T, (len(group), *values.shape[1:])))
        return values

    names = [*(["stress", "von_mises"] if form.is_elastic else ["flux"]), *chain_fields(form)]
    with np.errstate(all="ignore"):
        fields = {name: at_nodes(name) for name in ["u", *([] if is_gmsh else names)]}
    fields["u"][: len(vertex_values)] = vertex_values
    write_mesh(path, data, fields, lattice if degree > 1 else None)
