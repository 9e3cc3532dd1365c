"""What a model file holds of its problem. Functions cannot be stored, but can be recognised by their values."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from rfem_core.form.lowering.cache import problem_of, weak_form
from rfem_core.form.lowering.outputs import masked_terms
from rfem_core.form.outputs import CheckedOutput
from rfem_core.form.supports import Condition, Roller
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.problem.parameters import entries, from_table, spread_cases, value_at
from rfem_core.problem.problem import Problem
from rfem_core.util.caching import cached_on_owner

# Saved models depend on these. A probe holds the data of a term or a support, and a digest holds sums of them.
PROBE_POINTS = 64  # the most points of a probe
PROBE_FRACTIONS = (0.23, 0.81)  # where in its range the first parameter lies, in each case of a probe
PROBE_STRIDE = 0.618  # how much further round its range each later parameter lies
DIGEST_POINTS = 1024  # the most points that a digest sums over
DIGEST_CASES = 96  # the cases of a digest, besides the ends of the ranges
STAND_INS = 16  # a function of a field is taken at so many values of that, and at so many points
SHAPE_CASES = 24  # the same for the digest of a shape
# Stored numbers match if they are this close, relative to the largest.
MATCH = 1e-9

ProblemPart: TypeAlias = CheckedTerm | Condition | Roller


def outline(problem: Problem) -> dict[str, Any]:
    form = weak_form(problem)
    return {
        "name": problem.name,
        "parameters": [[name, p.low, p.high, p.scale] for name, p in entries(form.parameters).items()],
        "terms": [type(term).__name__ for term in problem.terms],
        "dirichlet": [[str(condition.on), condition.component] for condition in form.conditions],
        "pins": [[str(pin.on), pin.component] for pin in form.pins],
        "rollers": [str(roller.on) for roller in form.rollers],
        "periodic boundaries": [[str(link.first), str(link.second)] for link in form.links],
        "shape's parts": form.shape.outline,
        "defaults": [np.asarray(form.parameters[name].default).tolist() for name in form.shape.names],
        "options": [name for name in ("zero_mean", "axisymmetric") if getattr(problem, name)],
        "modes": [form.modes] if form.modes else [],
        "fields": [[source.key.output, outline(problem_of(source.form)) | {"name": ""}] for source in form.sources],
    }


def _parts(form: WeakForm) -> list[ProblemPart]:
    return [*form.terms, *form.conditions, *form.point_loads, *form.pins, *form.rollers]


def _inputs(form: WeakForm, part: ProblemPart) -> np.ndarray:
    """Return the sample points of a part, each followed by the normal if it uses that."""
    return form.inputs(part).T if isinstance(part, CheckedTerm) else form.samples(part).points


def _probe_points(form: WeakForm, part: ProblemPart) -> np.ndarray:
    points = _inputs(form, part)
    return points[np.unique(np.linspace(0, len(points) - 1, PROBE_POINTS).astype(int))]


def _data(form: WeakForm, part: ProblemPart, points: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Return the data of a part for a row of parameters. If it reads fields, there are rows for each stand-in."""
    cases = form.with_stand_ins(from_table(form.parameters, row), STAND_INS)
    reads_fields = part.coefficients.fields or part.law if isinstance(part, CheckedTerm) else part.data.fields
    if not reads_fields:
        return _data_at(part, points, cases[0])
    with np.errstate(all="ignore"):
        data = np.concatenate([_data_at(part, points[:: math.ceil(len(points) / STAND_INS)], p) for p in cases])
    return np.arcsinh(np.nan_to_num(data))  # so that a large stand-in hides no other


def _data_at(part: ProblemPart, points: np.ndarray, p: Case) -> np.ndarray:
    """Return a condition's value at each point, or a row with all entries of a term's blocks and loads."""
    if not isinstance(part, CheckedTerm):
        return np.broadcast_to(part.data(points.T, p), len(points))
    blocks, loads = part.data(points.T, p)
    arrays = [blocks[key] for key in sorted(blocks)] + [loads[key] for key in sorted(loads)]
    if part.path is not None:
        arrays.append(part.path(points.T, p))
    rows = [np.broadcast_to(array, (*array.shape[:-1], len(points))).reshape(-1, len(points)) for array in arrays]
    return np.concatenate([np.zeros((0, len(points))), *rows]).T


def _probe_values(form: WeakForm, part: ProblemPart, points: np.ndarray) -> np.ndarray:
    cases = [
        np.array([value_at(p, (first + PROBE_STRIDE * i) % 1) for i, p in enumerate(entries(form.parameters).values())])
        for first in PROBE_FRACTIONS
    ]
    return np.stack([_data(form, part, points, row) for row in cases])


def _digest(form: WeakForm, part: ProblemPart) -> np.ndarray:
    """Return the `_sums` of all data for each case."""
    points = _inputs(form, part)
    points = points[:: math.ceil(len(points) / DIGEST_POINTS)]
    cases = spread_cases(form.parameters, DIGEST_CASES)
    return np.array([_sums(_data(form, part, points, row)) for row in cases])


def _sums(data: Any) -> tuple[float, float]:
    """Return the sum of the data with uneven weights, and the sum of their sizes."""
    data = np.nan_to_num(data.ravel(), posinf=0.0, neginf=0.0)
    return data @ (1 + PROBE_STRIDE * np.arange(len(data)) % 1), np.abs(data).sum()


def _is_same_digest(digest: np.ndarray, stored: np.ndarray) -> bool:
    return digest.shape == stored.shape and bool((np.abs(digest - stored) <= MATCH * stored[:, -1:]).all())


def _shape_digest(form: WeakForm) -> np.ndarray:
    mesh, cases = form.domain.coarse_mesh().at_rest(), spread_cases(form.parameters, SHAPE_CASES)
    with np.errstate(all="ignore"):
        return np.array([_sums(form.shape.probe(mesh, from_table(form.parameters, row))) for row in cases])


def _initial_digest(form: WeakForm) -> np.ndarray:
    """Return the `_sums` of where Newton's method starts, which chooses among several solutions; or nothing."""
    if form.initial is None or not form.is_nonlinear:
        return np.zeros((0, 2))
    points, rows = form.domain.sample().points.T, spread_cases(form.parameters, SHAPE_CASES)
    return np.array([_sums(form.initial(points, form.defaults | from_table(form.parameters, row))) for row in rows])


@cached_on_owner
def problem_arrays(form: WeakForm) -> dict[str, np.ndarray]:
    arrays = {f"domain/{name}": array for name, array in form.domain.arrays().items()}
    if form.shape.moves:
        arrays["shape/digest"] = _shape_digest(form)
    if form.initial is not None and form.is_nonlinear:
        arrays["initial/digest"] = _initial_digest(form)
    for i, source in enumerate(form.sources):
        arrays |= {f"fields/{i}/{name}": array for name, array in problem_arrays(source.form).items()}
    for i, part in enumerate(_parts(form)):
        arrays[f"probe/points/{i}"] = _probe_points(form, part)
        arrays[f"probe/values/{i}"] = _probe_values(form, part, arrays[f"probe/points/{i}"])
        arrays[f"probe/digest/{i}"] = _digest(form, part)
    return arrays


def _points_of(form: WeakForm, output: CheckedOutput) -> np.ndarray:
    if output.at is not None:
        return np.asarray(form.domain.coarse_mesh().points_at(output.at))
    if output.shares:
        return np.vstack([form.domain.sample(on=place).points for _, place in output.shares])
    return form.samples(output.place).points


def _goal_probe(form: WeakForm, output: CheckedOutput, mask_count: int) -> np.ndarray:
    """Return an output's kind and component, the mean of its points, and its quantity for some states."""
    points, cases = _points_of(form, output), spread_cases(form.parameters, DIGEST_CASES)[:2]
    probes = [output.probe(points[0], form.defaults | from_table(form.parameters, row), mask_count) for row in cases]
    if output.path is not None:
        probes += [np.asarray(output.path.constant(from_table(form.parameters, row))) for row in cases]
    return np.hstack([output.kind.value, output.component, points.mean(0), *probes])


def goal_arrays(form: WeakForm, goal: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the arrays by which a goal is recognised. The other outputs are no part of a model, which serves any."""
    outputs = [form.outputs[name] for name in goal]
    return {f"goal/{output.name}": _goal_probe(form, output, len(output.quantity.masks)) for output in outputs}


def _match(a: np.ndarray, b: np.ndarray, scale: float) -> bool:
    return a.shape == b.shape and np.allclose(1.0 * a, 1.0 * b, rtol=0, atol=MATCH * scale, equal_nan=True)


def _has_same_domain(form: WeakForm, arrays: Mapping[str, np.ndarray]) -> bool:
    now, stored = form.domain.arrays(), arrays_under("domain/", arrays)
    if now.keys() != stored.keys():
        return False
    return all(_match(array, stored[name], np.ptp(array) if array.dtype == float else 0) for name, array in now.items())


def arrays_under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _has_same_data(
    form: WeakForm, part: ProblemPart, points: np.ndarray, stored: np.ndarray, digest: np.ndarray | None
) -> bool:
    """Compare a part with its stored probes, and with its digest, of which release 0.1 wrote none.

    A general term leaves out the blocks that are proved to be zero, and another version may have proved more or
    fewer. Then only what does not count zeros is compared: the other columns, and the sums of the sizes.
    """
    values, largest = _probe_values(form, part, points), np.abs(stored[np.isfinite(stored)]).max(initial=0)
    sums = slice(None)
    if isinstance(part, CheckedTerm) and part.norm is not None and values.shape != stored.shape:
        values, stored = (array[..., array.any((0, 1))] for array in (values, stored))
        sums = slice(1, None)
    if not _match(values, stored, largest):
        return False
    return digest is None or _is_same_digest(_digest(form, part)[:, sums], digest[:, sums])


def _is_same_goal(form: WeakForm, name: str, stored: np.ndarray) -> bool:
    """Compare a goal with the stored one, whose quantity may have taken masks that it does not depend on."""
    probes = (_goal_probe(form, form.outputs[name], count) for count in (0, len(masked_terms(form))))
    return any(
        probe.shape == stored.shape and np.allclose(probe, stored, MATCH, MATCH, equal_nan=True) for probe in probes
    )


def difference(problem: Problem, stored_outline: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> str | None:
    """Return how a problem differs from the stored one, or None. Its name may differ."""
    for key, value in outline(problem).items():
        if key != "name" and value != stored_outline.get(key, []):
            return f"its {key} were {stored_outline.get(key, [])}, and are now {value}"
    form = weak_form(problem)
    if not _has_same_domain(form, arrays):
        return "its domain differs"
    if form.shape.moves and not _is_same_digest(_shape_digest(form), arrays["shape/digest"]):
        return "its shape differs"
    if not _is_same_digest(_initial_digest(form), arrays.get("initial/digest", np.zeros((0, 2)))):
        return "its `initial` differs"
    for i, (source, (name, stored)) in enumerate(zip(form.sources, stored_outline.get("fields", []))):
        if found := difference(problem_of(source.form), stored, arrays_under(f"fields/{i}/", arrays)):
            return f"in the problem of its field {name!r}, {found}"
    for i, part in enumerate(_parts(form)):
        points, values = arrays[f"probe/points/{i}"], arrays[f"probe/values/{i}"]
        if not _match(_probe_points(form, part), points, np.abs(points).max()):
            return f"{part.label} acts elsewhere"
        if not _has_same_data(form, part, points, values, arrays.get(f"probe/digest/{i}")):
            return f"{part.label} has other values"
    for name, probe in arrays_under("goal/", arrays).items():
        if name not in form.outputs:
            return f"its goal was the output {name!r}, which is gone"
        if not _is_same_goal(form, name, probe):
            return f"its goal, the output {name!r}, differs"
    return None
