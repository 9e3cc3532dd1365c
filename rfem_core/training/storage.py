"""What a model file holds. docs/file-formats.md describes it."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from rfem_core.adaptation.loss import MeshLoss, mesh_loss
from rfem_core.arrays.types import Array
from rfem_core.equations.choice import equation_for
from rfem_core.fem.quadrature import Rule
from rfem_core.form.lowering.cache import Remeshed, problem_of, remeshed, weak_form
from rfem_core.form.lowering.shapes import with_map_kinds
from rfem_core.mesh.fitting import as_first_released, straightened
from rfem_core.mesh.refine.subdivision import refinement_arrays, restored
from rfem_core.mesh.shapes.base import MapKind
from rfem_core.mesh_maps.base import MESH_MAPS, MeshMap
from rfem_core.objectives.choice import objective_for
from rfem_core.problem.parameters import as_table, entry_count, from_table
from rfem_core.problem.problem import PROBLEMS, Problem, as_problem
from rfem_core.solver.backend import Backend
from rfem_core.studies.evaluation import Evaluation
from rfem_core.studies.sampling import SampleSets
from rfem_core.training.identity import arrays_under, difference, goal_arrays, outline, problem_arrays
from rfem_core.training.network import ModelRecord, description
from rfem_core.training.settings import RELEASED_SETTINGS
from rfem_core.util.errors import RfemError, unknown, warn

HISTORY = ("step", "train", "test")
# The arrays of a refined mesh, which a model is for in place of its problem's, have names that begin so.
MESH_PREFIX = "mesh/"
# No rule that rfem chooses is longer.
LONGEST_RULE = 4096


class Contents(NamedTuple):
    """A model file: its JSON header, and its arrays by name."""

    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def numbered(self, prefix: str) -> list[Array]:
        count = len(arrays_under(prefix + "/", self.arrays))
        return [self.arrays[f"{prefix}/{i}"] for i in range(count)]

    def add_numbered(self, prefix: str, arrays: Sequence[Array]) -> None:
        self.arrays.update({f"{prefix}/{i}": np.asarray(array) for i, array in enumerate(arrays)})


def contents_of(record: ModelRecord) -> Contents:
    given = record.problem
    header = {
        "problem": outline(given),
        **description(record.loss),
        "map_kinds": [f.kind._asdict() for f in weak_form(given).shape.maps],
        "quadrature": list(record.rule),
        "settings": record.settings,
        "errors": record.evaluation,
    }
    contents = Contents(header, {})
    contents.add_numbered("layer", record.layers)
    contents.arrays.update(
        {f"samples/{name}": as_table(cases) for name, cases in zip(SampleSets._fields, record.samples)}
    )
    contents.arrays.update({f"history/{name}": series for name, series in record.history.items()})
    contents.arrays.update(problem_arrays(weak_form(given)))
    contents.arrays.update(_refined_mesh_arrays(problem_of(record.equation.form)))
    contents.arrays.update(goal_arrays(weak_form(given), record.settings["goal"]))
    return contents


@contextmanager
def unpacking(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise RfemError(
            f"{os.fspath(path)} is damaged ({type(error).__name__}: {error}). Restore it, or train again."
        ) from error


def stored_problem(path: str | os.PathLike[str], contents: Contents, given: Problem | str | None) -> Problem:
    """Return the given problem on the mesh that was trained. Raise if the model is of another problem."""
    name = contents.header["problem"]["name"]
    if given is None and name not in PROBLEMS.entries():
        raise RfemError(
            f"{os.fspath(path)} was trained on {name!r}, which is not registered, and a model file holds no code. "
            "Pass that problem: rfem.load(path, problem=...), or --problem file.py:variable."
        )
    problem = _as_when_stored(as_problem(name if given is None else given), contents.arrays, os.fspath(path))
    for candidate in _with_stored_kinds(problem, contents.header):
        if not difference(candidate, contents.header["problem"], contents.arrays):
            return _on_stored_mesh(candidate, contents.arrays)
    mismatch = difference(problem, contents.header["problem"], contents.arrays) or "its shape differs"
    raise RfemError(
        f"{os.fspath(path)} was trained on another problem, named {name!r}, than this {problem.name!r}: "
        f"{mismatch}. Pass the problem that it was trained on, or train again."
    )


def _with_stored_kinds(problem: Problem, header: dict[str, Any]) -> Iterator[Problem]:
    """Yield the problem with each kind of mesh that the model may have, the likeliest first.

    Release 0.2 stored no kinds, and did not see of every function that it is affine or separable.
    """
    kinds = tuple(f.kind for f in weak_form(problem).shape.maps)
    stored = tuple(MapKind(**kind) for kind in header.get("map_kinds", []))
    if len(stored) == len(kinds):
        choices = [[kind] for kind in stored]
    else:
        choices = [[kind, kind._replace(is_separable=False), MapKind(False, False)] for kind in kinds]
    for choice in itertools.product(*map(dict.fromkeys, choices)):
        if choice == kinds:
            yield problem
            continue
        with suppress(RfemError):  # another problem's kinds need not suit this one
            weak_form(candidate := with_map_kinds(problem, choice))
            yield candidate


def stored_record(
    path: str | os.PathLike[str],
    contents: Contents,
    problem: Problem | str | None,
    backend: Backend | str,
    mesh_map: type[MeshMap] | None = None,
) -> ModelRecord:
    """Return the model that a file holds. Call this inside `unpacking`.

    Without a `mesh_map`, the registered one of the stored name is taken.
    """
    header, arrays = contents
    problem = stored_problem(path, contents, problem)
    layers = contents.numbered("layer")
    hint = "A model file holds no code, so pass its class to rfem.register first."
    if mesh_map is None and header["mesh_map"] not in MESH_MAPS.entries():
        raise unknown("mesh map", header["mesh_map"], MESH_MAPS.entries(), hint)

    def loss_for(problem: Problem) -> MeshLoss:
        equation = equation_for(problem, header["elements"], header["degree"], backend)
        return mesh_loss(objective_for(equation), "train", mesh_map or header["mesh_map"], None, header["min_quality"])

    loss = loss_for(problem)
    if layers[-1].shape[1] != loss.mesh_map.size:  # the nodes on groups that its release did not read were free
        with suppress(RfemError):
            loss = loss_for(problem.replace(domain=as_first_released(problem.domain)))
    if layers[-1].shape[1] != loss.mesh_map.size and problem.outputs:
        raise RfemError(
            f"{os.fspath(path)} moves other nodes than {problem.name!r} allows. The nodes on the edge of an output's "
            "`region` stay on it, so keep the regions that it was trained with, or train again."
        )
    sizes = [entry_count(problem.parameters), *(layer.shape[1] for layer in layers)]
    is_sound = all(len(layer) == inputs + 1 and np.isfinite(layer).all() for layer, inputs in zip(layers, sizes))
    if not is_sound or sizes[-1] != loss.mesh_map.size:
        raise ValueError("its layers do not fit its mesh map")
    size, graded = header["quadrature"]
    if not 1 <= int(size) <= LONGEST_RULE:
        raise ValueError("its quadrature rule does not exist")
    return ModelRecord(
        loss=loss,
        layers=layers,
        rule=Rule(int(size), bool(graded)),
        samples=SampleSets(*(from_table(problem.parameters, arrays[f"samples/{name}"]) for name in SampleSets._fields)),
        settings={"goal": [], **RELEASED_SETTINGS, **header["settings"]},
        history={name: arrays[f"history/{name}"] for name in HISTORY},
        evaluation=None if header["errors"] is None else Evaluation(header["errors"]),
    )


def _refined_mesh_arrays(problem: Problem) -> dict[str, np.ndarray]:
    """Return the arrays of the problem's mesh, if it stands in for one on a coarser mesh."""
    domain: Any = problem.domain
    if not isinstance(problem, Remeshed) or domain.elements is not None:
        return {}
    return {MESH_PREFIX + name: array for name, array in refinement_arrays(domain.topology).items()}


def _on_stored_mesh(problem: Problem, arrays: Mapping[str, np.ndarray]) -> Problem:
    stored = arrays_under(MESH_PREFIX, arrays)
    if not stored:
        return problem
    domain: Any = weak_form(problem).domain
    root = domain.initial_mesh(stored["elements"].tolist() if "elements" in stored else None).topology.root
    return remeshed(problem, domain.mesh_of(restored(root, stored)).at_rest())


def on_refined_mesh(problem: Problem, mesh: Any) -> Problem:
    """Return the problem on a refined mesh, which is built as `load` will build it, so that the same nodes move."""
    if mesh.elements is not None or mesh.topology is weak_form(problem).domain.coarse_mesh().topology:
        return problem
    return _on_stored_mesh(
        problem, {MESH_PREFIX + name: array for name, array in refinement_arrays(mesh.topology).items()}
    )


def _as_when_stored(problem: Problem, arrays: Mapping[str, np.ndarray], path: str) -> Problem:
    """Return the problem with straight cells if the model is of release 0.1, which read curved cells so."""
    straight = straightened(problem.domain)
    if straight is problem.domain or arrays_under("domain/bends/", arrays):
        return problem
    warn(f"{path} was trained on these cells without their curves, and goes on solving so. To use them, train again.")
    return problem.replace(domain=straight)
