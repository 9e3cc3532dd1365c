"""One solution as a picture."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rfem_core.arrays.types import Array, to_host
from rfem_core.form.fields import traced_quantity
from rfem_core.form.weak_form import WeakForm
from rfem_core.outputs.result import Result, as_points
from rfem_core.outputs.sampling import named_field
from rfem_core.plots.fields import Drawn, Motion, draw_field
from rfem_core.problem.outputs import OutputFunction
from rfem_core.util.errors import RfemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# By default the largest displacement is drawn as about this share of the body.
DEFORMED_SHARE = 0.1


def draw_result(
    result: Result, ax: Axes | None, z: float | None, field: str | OutputFunction, deformed: bool | float
) -> Axes:
    result = to_host(result)
    form = result.equation.form
    values: Callable[[np.ndarray], Array]
    if callable(field):
        label, values = "f", partial(result.quantity, traced_quantity(field, form, "The field"))
    elif field in ("u", "deformed"):
        label, values = "u", partial(_values, result)
    else:
        check_field(form, str(field))
        label, values = str(field), partial(result.quantity, named_field(form, str(field)))
    factor = deformation_factor([result], deformed or field == "deformed")
    motion = Motion(partial(_values, result), factor, result.equation.degree) if factor else None
    return draw_field(result.mesh.data(), Drawn(lambda points: np.asarray(values(points)), label), ax, z, motion)


def check_field(form: WeakForm, field: str) -> None:
    """Raise an `RfemError` unless it can be drawn."""
    if field in ("stress", "strain"):
        raise RfemError(f"The {field} is a tensor. Draw a component, such as '{field}_xx', or 'von_mises'.")
    if field == "deformed":
        _require_displacement(form)
    elif field != "u":
        named_field(form, field)


def _require_displacement(form: WeakForm) -> None:
    if form.components != form.dimension or form.dimension == 1:
        raise RfemError(f"Only a displacement deforms a body, and the solution of {form.name!r} is none.")


def _values(result: Result, points: np.ndarray) -> np.ndarray:
    values = np.asarray(result.derivatives(as_points(points, result.mesh.dimension)))[..., 0]
    return values[:, 0] if values.shape[1] == 1 else values


def deformation_factor(results: Sequence[Result], deformed: bool | float) -> float:
    """One for all these results, rounded to one digit unless it is given; zero for none."""
    if not deformed:
        return 0.0
    _require_displacement(results[0].equation.form)
    if deformed is not True:
        return float(deformed)
    largest = max(np.linalg.norm(r.equation.space.vertex_values(r.mesh, r.state.u), axis=0).max() for r in results)
    size = np.ptp(np.asarray(results[0].mesh.points), axis=0).max()
    return float(f"{DEFORMED_SHARE * size / largest:.1g}") if largest else 1.0
