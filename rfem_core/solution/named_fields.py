"""The fields that users evaluate, draw and export by name."""

from __future__ import annotations

import itertools
import re

from rfem_core.mesh.names import AXES
from rfem_core.problem.checked_outputs import Quantity
from rfem_core.problem.fields import traced_quantity
from rfem_core.problem.weak_form import WeakForm
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import unknown

_ALIASES = {"value": "u", "deformed": "u", "displacement": "u"}


def _components(form: WeakForm) -> dict[str, tuple[str, tuple[int, ...]]]:
    """For each name, the attribute of `u` and the index into it."""
    names: dict[str, tuple[str, tuple[int, ...]]] = {"u": ("value", ())}
    for i in range(form.components if form.components > 1 else 0):
        names[f"u_{i}"] = ("value", (i,))
    for i, axis in enumerate(AXES[: form.components] if form.components > 1 else ""):
        names[axis] = names[f"u{axis}"] = names[f"u_{axis}"] = ("value", (i,))
    names.update({name: (name, ()) for name in ("flux", "stress", "strain", "von_mises")})
    if form.components == 1:
        names.update({f"flux_{axis}": ("flux", (a,)) for a, axis in enumerate(AXES[: form.dimension])})
    for tensor, (a, b) in itertools.product(("stress", "strain"), itertools.product(range(3), repeat=2)):
        names[f"{tensor}_{AXES[a]}{AXES[b]}"] = (tensor, (a, b))
    return names


@cached_on_owner
def named_field(form: WeakForm, name: str) -> Quantity:
    known = _components(form)
    if _ALIASES.get(name, name) not in known:
        shown = [own for own in known if not re.fullmatch(r"u_?.|(stress|strain)_(?!xx|xy).*", own)]
        raise unknown("field", name, [*shown, "deformed"], "Other components are named alike.")
    attribute, index = known[_ALIASES.get(name, name)]
    m, d = form.components, form.dimension
    shapes = {"value": (m,) * (m > 1), "flux": (m,) * (m > 1) + (d,), "stress": (3, 3), "strain": (3, 3)}
    shape = () if index else shapes.get(attribute, ())
    return traced_quantity(lambda u, x, p: getattr(u, attribute)[index], form, f"The field {name!r}", shapes=[shape])
