"""What a model file holds. docs/file-formats.md describes it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.adaptation.objective import mesh_map_for
from rfem_core.assembly.quadrature import Rule
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.registry import problems
from rfem_core.ritz.setting import setting
from rfem_core.training.sampling import Samples
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError

if TYPE_CHECKING:
    from rfem_core.training.model import Model


def _outline(problem: Problem) -> dict[str, Any]:
    return {
        "name": problem.name,
        "parameters": [[name, p.low, p.high, p.scale] for name, p in problem.parameters.items()],
        "terms": [type(term).__name__ for term in problem.terms],
        "dirichlet": [[str(c.on), c.component] for c in problem._conditions],
    }


def _probe_points(problem: Problem) -> list[Array]:
    """Up to 64 points in the region of each term, then on the boundary of each Dirichlet condition."""
    sites = [(t.region, t.on) for t in problem.terms] + [(None, c.on) for c in problem._conditions]
    samples = [problem.domain._sample(*site).points for site in sites]
    return [points[np.unique(np.linspace(0, len(points) - 1, 64).astype(int))] for points in samples]


def _probe_values(problem: Problem, points: list[Array]) -> list[Array]:
    """The data at these points, for two parameter values: functions cannot be stored, but can be recognised."""
    m = problem.components

    def term_data(term: Any, x: Array, p: Any) -> Array:
        blocks, loads = term._blocks(x, p, m), term._loads(x, p, m)
        return jnp.concatenate([part[key].ravel() for part in (blocks, loads) for key in sorted(part)])

    functions = [lambda x, p, t=t: term_data(t, x, p) for t in problem._varying] + [
        c.value for c in problem._conditions
    ]

    def data(values: Array) -> list[Array]:
        return [jax.vmap(f, (0, None))(x, problem._named(values)) for f, x in zip(functions, points)]

    ranges = list(problem.parameters.values())
    values = np.array([[p._at((start + 0.618 * i) % 1) for i, p in enumerate(ranges)] for start in (0.23, 0.81)])
    return [np.asarray(part) for part in jax.jit(jax.vmap(data))(values)]


@lru_cache(maxsize=16)
def _problem_arrays(problem: Problem) -> dict[str, Array]:
    points = _probe_points(problem)
    arrays = {f"domain/{name}": array for name, array in problem.domain._arrays().items()}
    for i, (x, values) in enumerate(zip(points, _probe_values(problem, points))):
        arrays[f"probe/points/{i}"], arrays[f"probe/values/{i}"] = x, values
    return arrays


def contents(model: Model) -> tuple[dict[str, Any], dict[str, Array]]:
    header = {"problem": _outline(model.problem), **model._description(), "quadrature": list(model._rule)}
    header.update(settings=model.settings, errors=model._evaluation)
    arrays = {f"layer/{i}": layer for i, layer in enumerate(model._layers)}
    arrays.update({f"samples/{name}": values for name, values in model._samples._asdict().items()})
    arrays.update({f"history/{name}": series for name, series in model.history.items()})
    return header, {**arrays, **_problem_arrays(model.problem)}


def numbered(arrays: dict[str, Array], prefix: str) -> list[Array]:
    return [arrays[f"{prefix}/{i}"] for i in range(sum(name.startswith(prefix + "/") for name in arrays))]


@contextmanager
def unpacking(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise RfemError(
            f"{os.fspath(path)} is damaged ({type(error).__name__}: {error}). Restore it, or train again."
        ) from error


def _difference(problem: Problem, outline: dict[str, Any], arrays: dict[str, Array]) -> str | None:
    """How a problem differs from the stored one. Its name may differ."""
    for key, value in _outline(problem).items():
        if key != "name" and value != outline[key]:
            return f"its {key} were {outline[key]}, and are now {value}"

    def same(a: Array, b: Array, scale: float) -> bool:
        return a.shape == b.shape and np.allclose(a, b, 0, 1e-9 * scale, equal_nan=True)

    geometry = problem.domain._arrays()
    if {f"domain/{name}" for name in geometry} != {name for name in arrays if name.startswith("domain/")}:
        return "its domain differs"
    if not all(
        same(1.0 * a, 1.0 * arrays[f"domain/{name}"], np.ptp(a) if a.dtype == float else 0)
        for name, a in geometry.items()
    ):
        return "its domain differs"
    labels = [*map(repr, problem.terms), *(f"the Dirichlet data on {c.on!r}" for c in problem._conditions)]
    points = numbered(arrays, "probe/points")
    for label, here, there in zip(labels, _probe_points(problem), points):
        if not same(here, there, np.abs(there).max()):
            return f"{label} acts elsewhere"
    for label, now, then in zip(labels, _probe_values(problem, points), numbered(arrays, "probe/values")):
        if not same(now, then, np.abs(np.nan_to_num(then, posinf=0, neginf=0)).max()):
            return f"{label} has other values"
    return None


def parts_of(
    path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Array], problem: Any, backend: Any
) -> tuple[Any, ...]:
    """The arguments of `Model`."""
    name = header["problem"]["name"]
    if problem is None and name not in problems():
        raise RfemError(
            f"{os.fspath(path)} was trained on {name!r}, which is not registered, and a model file holds no code. "
            "Pass that problem: rfem.load(path, problem=...), or --problem file.py:variable."
        )
    problem = as_problem(name if problem is None else problem)
    if difference := _difference(problem, header["problem"], arrays):
        raise RfemError(
            f"{os.fspath(path)} was trained on another problem, named {name!r}, than this {problem.name!r}: "
            f"{difference}. Pass the problem that it was trained on, or train again."
        )
    d, _ = setting(problem, header["elements"], header["degree"], backend)
    mesh_map = mesh_map_for(d, "train", str(header["mesh_map"]), None, header["min_quality"])
    layers = numbered(arrays, "layer")
    sizes = [len(problem.parameters), *(layer.shape[1] for layer in layers)]
    if sizes[-1] != mesh_map.size or any(len(w) != n + 1 or not np.isfinite(w).all() for w, n in zip(layers, sizes)):
        raise ValueError("its layers do not fit its mesh map")
    rule = Rule(int(header["quadrature"][0]), bool(header["quadrature"][1]))
    if not 1 <= rule.size <= 4096:
        raise ValueError("its quadrature rule does not exist")
    history = {name: arrays[f"history/{name}"] for name in ("step", "train", "test")}
    return (
        d,
        mesh_map,
        layers,
        rule,
        Samples(arrays["samples/train"], arrays["samples/test"]),
        dict(header["settings"]),
        history,
        header["errors"],
    )
