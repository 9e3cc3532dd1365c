"""The bodies that make up a domain: sets of cells that are joined through faces, periodic ones included."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.names import written
from rfem_core.mesh.topology.connectivity import component_labels
from rfem_core.mesh.topology.periodic import MOST_MISMATCH, Link, nearest
from rfem_core.util.caching import cached_on_owner


def linked_parts(form: WeakForm, link: Link) -> Int[np.ndarray, "2 n"]:
    """Return the parts (blocks or cells) that face each other across a pair of periodic boundaries."""
    first, second = (form.domain.sample(on=on) for on in (link.first, link.second))
    gaps, partners = nearest(first.points + form.domain.coarse_mesh().period(link), second.points)
    is_paired = gaps <= MOST_MISMATCH * np.ptp(form.domain.placed_points(), axis=0).max()
    return np.stack([first.parts, second.parts[partners]])[:, is_paired]


@cached_on_owner
def bodies_of(form: WeakForm) -> Int[np.ndarray, " parts"]:
    """Return the body that each part belongs to."""
    components = form.domain.components()
    pairs = np.hstack([np.zeros((2, 0), int), *(components[linked_parts(form, link)] for link in form.links)])
    return component_labels(components.max() + 1, *pairs)[components]


@cached_on_owner
def hinge_of(form: WeakForm) -> Float[np.ndarray, " d"] | None:
    """Return a vertex that two bodies share, if there is one."""
    samples = form.domain.sample()
    bodies = bodies_of(form)[samples.parts]
    if (bodies == bodies[0]).all():
        return None
    mesh = form.domain.coarse_mesh()
    cells, of_cells = mesh.cells, bodies_of(form)[mesh.cell_parts]
    of_vertices = np.zeros(len(mesh.points), int)
    of_vertices[cells] = of_cells[:, None]
    return next(iter(np.asarray(mesh.points)[cells[of_vertices[cells] != of_cells[:, None]]]), None)


def hinge_message(hinge: np.ndarray) -> str:
    return (
        f"two pieces of the domain share only a vertex or an edge, as at a hinge, near {written(hinge)}. The mesh "
        "joins them there, but the finer it is, the less that joint carries."
    )
