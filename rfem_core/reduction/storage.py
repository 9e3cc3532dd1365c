"""What the file of a reduced model holds, beside its full-order model. docs/file-formats.md describes it."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Any

import numpy as np

from rfem_core.form.lowering.cache import weak_form
from rfem_core.problem.parameters import Parameter, entry_count
from rfem_core.problem.problem import Problem
from rfem_core.programs.program import Program
from rfem_core.reduction.full_order import FullOrder
from rfem_core.reduction.record import ReducedRecord
from rfem_core.reduction.support import Support
from rfem_core.solver.backend import Backend
from rfem_core.training.identity import arrays_under, goal_arrays
from rfem_core.training.storage import Contents, contents_of, stored_record
from rfem_core.util.errors import RfemError

REDUCED = "reduced"  # the key in the header


def require_plain_data(record: ReducedRecord, action: str) -> None:
    if calls := record.program.calls:
        raise RfemError(f"The reduced model of {record.name!r} cannot be {action}. {unknown_operations(calls)}")


def unknown_operations(calls: list[str]) -> str:
    return (
        f"Only JAX can run {', and '.join(calls)}. Write that with arithmetic, jnp.where, jnp.interp, look-ups in "
        "arrays and loops of a fixed length. For a 3 x 3 jnp.linalg.det(F), write F[0] @ jnp.cross(F[1], F[2])."
    )


def full_order_contents(full: FullOrder) -> Contents:
    """Return what recognises the problem and makes its meshes. Every output counts, as the program holds all."""
    contents, form = contents_of(full.record), weak_form(full.record.problem)
    contents.arrays.update(goal_arrays(form, list(form.outputs)))
    return contents


def reduced_contents(record: ReducedRecord) -> Contents:
    require_plain_data(record, "saved")
    header, arrays = record.full if isinstance(record.full, Contents) else full_order_contents(record.full)
    own = {
        "name": record.name,
        "parameters": [_described(name, parameter) for name, parameter in record.parameters.items()],
        "outputs": list(record.output_names),
        **{name: getattr(record, name) for name in ("mode_count", "size", "scale", "settings", "evaluation")},
    }
    program = {f"program/{name}": array for name, array in record.program.arrays().items()}
    program |= {
        f"support/{name}": array for name, array in (record.support._asdict() if record.support else {}).items()
    }
    return Contents(
        header | {REDUCED: own}, arrays | program | {"trial": record.trial, "mesh_errors": record.mesh_errors}
    )


def _described(name: str, parameter: Parameter) -> dict[str, Any]:
    numbers = {end: np.asarray(getattr(parameter, end)).tolist() for end in ("low", "high", "default")}
    return {"name": name, **numbers, "scale": parameter.scale, "shape": list(parameter.shape)}


def stored_reduced_record(
    path: str | os.PathLike[str], contents: Contents, problem: Problem | str | None, backend: Backend | str
) -> ReducedRecord:
    """Return the model that a file holds. Call this inside `unpacking`.

    Without a `problem`, the registered one of the stored name is taken, if it is the same.
    """
    own, arrays = contents.header[REDUCED], contents.arrays
    full: FullOrder | Contents = contents
    with suppress(*[RfemError] * (problem is None)):
        full = _with_outputs(FullOrder(stored_record(path, contents, problem, backend)), own["outputs"], path)
    record = ReducedRecord(
        name=str(own["name"]),
        parameters={str(each["name"]): _parameter(**each) for each in own["parameters"]},
        output_names=list(map(str, own["outputs"])),
        mode_count=int(own["mode_count"]),
        program=Program.from_arrays(arrays_under("program/", arrays)),
        size=int(own["size"]),
        trial=arrays["trial"].astype(float),
        mesh_errors=arrays["mesh_errors"].astype(float).reshape(1 + len(own["outputs"])),
        scale=float(own["scale"]),
        settings={**own["settings"], "tolerance": float(own["settings"]["tolerance"])},
        evaluation={**own["evaluation"], "goal": list(own["evaluation"]["goal"])},
        full=full,
    )
    if support := arrays_under("support/", arrays):
        count = entry_count(record.parameters)
        shapes = dict.fromkeys(Support._fields, (count,)) | {"axes": (count, count)}
        record.support = Support(*(support[name].astype(float).reshape(shape) for name, shape in shapes.items()))
    result_count = record.layout.weights.start + max(record.mode_count, 1) * len(record.trial)
    if (record.program.input_count, len(record.program.results)) != (entry_count(record.parameters), result_count):
        raise ValueError("its program does not fit its parameters and outputs")
    return record


def _with_outputs(full: FullOrder, names: list[str], path: str | os.PathLike[str]) -> FullOrder:
    if (now := list(full.equation.form.outputs)) != names:
        raise RfemError(
            f"{os.fspath(path)} gives the outputs {names}, but the problem now has {now}. Pass the problem with just "
            "those, in that order, or reduce it again."
        )
    return full


def _parameter(name: str, **arguments: Any) -> Parameter:
    try:
        return Parameter(**arguments)
    except RfemError as error:
        raise ValueError(f"its parameter {name!r} is none") from error
