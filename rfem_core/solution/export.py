"""A solution as files hold it."""

from __future__ import annotations

import os

import numpy as np

from rfem_core.arrays.types import to_host
from rfem_core.formats.atomic import check_writable
from rfem_core.formats.mesh_writer import SUFFIXES, write_mesh
from rfem_core.mesh.data import STRAIGHT, lagrange_cells
from rfem_core.outputs.result import COEFFICIENTS_AT_ONCE, Result
from rfem_core.outputs.sampling import Function, named_field, quantity_in_cells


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
    function = Function(equation.space, result.mesh, result.case, result.state.u)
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
            own = quantity_in_cells(cells[group], lattice.points[nodes[group]], shares[group], quantity, function)
            np.add.at(values, nodes[group], np.reshape(own.T, (len(group), *values.shape[1:])))
        return values

    names = ["stress", "von_mises"] if any(term.plane for term in form.terms) else ["flux"]
    with np.errstate(all="ignore"):
        fields = {name: at_nodes(name) for name in ["u", *([] if is_gmsh else names)]}
    fields["u"][: len(vertex_values)] = vertex_values
    write_mesh(path, data, fields, lattice if degree > 1 else None)
