"""The mesh that a model is for, where that is not its problem's own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rfem_core.form.lowering.snapshots import Remeshed, remeshed, weak_form
from rfem_core.mesh.fitting import straightened
from rfem_core.mesh.refine.subdivision import refinement_arrays, restored
from rfem_core.problem.problem import Problem
from rfem_core.util.errors import warn

PREFIX = "mesh/"


def own_mesh_arrays(problem: Problem) -> dict[str, np.ndarray]:
    """None unless the problem stands in for one on a coarser mesh."""
    domain: Any = problem.domain
    if not isinstance(problem, Remeshed) or domain.elements is not None:
        return {}
    return {PREFIX + name: array for name, array in refinement_arrays(domain.topology).items()}


def on_stored_mesh(problem: Problem, arrays: Mapping[str, np.ndarray]) -> Problem:
    own = {name.removeprefix(PREFIX): array for name, array in arrays.items() if name.startswith(PREFIX)}
    if not own:
        return problem
    domain: Any = weak_form(problem).domain
    root = domain.initial_mesh(own["elements"].tolist() if "elements" in own else None).topology.root
    return remeshed(problem, domain.mesh_of(restored(root, own)).at_rest())


def on_refined_mesh(problem: Problem, mesh: Any) -> Problem:
    """The mesh is built as `load` will build it, so that the same nodes move."""
    if mesh.elements is not None or mesh.topology is weak_form(problem).domain.coarse_mesh().topology:
        return problem
    return on_stored_mesh(problem, {PREFIX + name: array for name, array in refinement_arrays(mesh.topology).items()})


def as_when_stored(problem: Problem, arrays: Mapping[str, np.ndarray], path: str) -> Problem:
    """Release 0.1 read curved cells as straight ones."""
    straight = straightened(problem.domain)
    if straight is problem.domain or any(name.startswith("domain/bends/") for name in arrays):
        return problem
    warn(f"{path} was trained on these cells without their curves, and goes on solving so. To use them, train again.")
    return problem.replace(domain=straight)
