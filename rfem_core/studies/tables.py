"""The cases in a user's table: a dict of arrays and numbers, or a data frame."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rfem_core.arrays.types import is_traced
from rfem_core.kernels.case import Case
from rfem_core.problem.parameters import Parameter, check_names, entry_names
from rfem_core.util.errors import RfemError


def cases_of(parameters: Mapping[str, Parameter], given: Any, *, is_complete: bool = False) -> Case:
    """Return the batch of cases. A parameter that is left out takes its default, unless the table `is_complete`."""
    if not parameters:
        raise RfemError("The problem has no parameters, so it has only one case. Use solve.")
    if hasattr(given, "columns"):
        given = {name: given[name] for name in given.columns}
    if isinstance(given, Mapping):
        if is_traced(dict(given)):
            raise RfemError("solve_many cannot run inside jit, grad or vmap; transform solve or model.solve.")
        given = _with_arrays_joined(parameters, dict(given))
    check_names(parameters, given)
    if is_complete and (missing := [name for name in parameters if name not in given]):
        raise RfemError(f"The table has no column for the parameter {missing[0]!r}. Add one, or give it one number.")
    columns = {name: _column(name, given.get(name, p.default), p.shape) for name, p in parameters.items()}
    lengths = {name: len(column) for name, column in columns.items() if column.ndim > len(parameters[name].shape)}
    if len(set(lengths.values())) > 1:
        raise RfemError(f"The parameter arrays differ in length, {lengths}; give one value of each for every case.")
    count = max(lengths.values(), default=1)
    return Case({name: np.broadcast_to(columns[name], (count, *p.shape)).copy() for name, p in parameters.items()})


def _with_arrays_joined(parameters: Mapping[str, Parameter], columns: dict[str, Any]) -> dict[str, Any]:
    """Replace the columns "k[0]", "k[1]" and so on by one array "k"."""
    for name, parameter in parameters.items():
        titles = entry_names(name, parameter.shape)
        if not parameter.shape or name in columns or not any(title in columns for title in titles):
            continue
        for title in (title for title in titles if title not in columns):
            raise RfemError(f"The table has no column {title!r}. Give one for each entry, {titles[0]} to {titles[-1]}.")
        parts = [_column(title, columns.pop(title), ()) for title in titles]
        if len({len(part) for part in parts if part.ndim}) > 1:
            raise RfemError(f"The columns of {name!r} differ in length; give one value of each for every case.")
        joined = np.stack(np.broadcast_arrays(*parts), -1)
        columns[name] = joined.reshape(joined.shape[:-1] + parameter.shape)
    return columns


def _column(name: str, given: object, shape: tuple[int, ...]) -> np.ndarray:
    """Return the values of a parameter: one for each case, or one for all."""
    try:
        column: np.ndarray = np.ma.filled(np.ma.asarray(given, float), np.nan)
    except (TypeError, ValueError) as error:
        raise RfemError(f"The values of {name!r} must be numbers: {error}") from None
    if shape not in (column.shape, column.shape[1:]):
        rows = ", ".join(map(str, ("rows", *shape)))
        cure = (
            f"give one array of shape {shape} for each case, in all ({rows})" if shape else "flatten them with ravel()"
        )
        raise RfemError(f"The values of {name!r} have shape {column.shape}; {cure}.")
    return column
