"""JAX's entrywise operations, in terms of those of a program."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rfem_core.programs.affine import Affine
from rfem_core.programs.builder import Builder
from rfem_core.programs.operations import ENTRYWISE

_RENAMED = {"and": "mul", "or": "max", "xor": "ne", "lt_to": "lt", "le_to": "le", "eq_to": "eq"}
_SWAPPED = {"gt": "lt", "ge": "le"}
_UNCHANGED = ("stop_gradient", "copy", "copy_p", "device_put", "real")
_OTHERS = "add add_any sub neg not square rsqrt sign is_finite clamp select_n integer_pow convert_element_type"
KNOWN_ENTRYWISE = {*ENTRYWISE, *_RENAMED, *_SWAPPED, *_UNCHANGED, *_OTHERS.split()}


def entrywise(
    builder: Builder, name: str, operands: list[Affine], settings: Mapping[str, Any], kind: str, result_kind: str
) -> Affine | None:
    """Return an operation of vectors of one length; None if it is on bits. The kinds are those of NumPy's dtypes."""
    x, applied = operands[0], builder.applied

    def number(value: float) -> Affine:
        return Affine.constant(np.full(len(x), value))

    def sign() -> Affine:
        return applied("lt", number(0), x) - applied("lt", x, number(0))

    if "c" in (kind, result_kind) or (name in ("and", "or", "xor", "not") and kind != "b"):
        return None
    match name:
        case "add" | "add_any":
            return x + operands[1]
        case "sub":
            return x - operands[1]
        case "neg":
            return x.scaled(-1.0)
        case "not":
            return number(1) - x
        case "square" | "integer_pow":
            exponent = settings.get("y", 2)
            copies = x[np.arange(len(x)).repeat(abs(exponent))]
            power = builder.reduced("mul", copies, abs(exponent)) if exponent else number(1)
            return power if exponent >= 0 else applied("div", number(1), power)
        case "rsqrt":
            return applied("div", number(1), applied("sqrt", x))
        case "sign":
            return sign()
        case "is_finite":
            return applied("lt", applied("abs", x), number(np.inf))
        case "clamp":
            return applied("min", applied("max", x, operands[1]), operands[2])
        case "select_n":
            chosen = operands[1]
            for index, branch in enumerate(operands[2:], 1):
                chosen = applied("where", x if kind == "b" else applied("eq", x, number(index)), branch, chosen)
            return chosen
        case "convert_element_type" if result_kind == "b" and kind != "b":
            return applied("ne", x, number(0))
        case "convert_element_type":
            return applied("trunc", x) if kind == "f" and result_kind in "iu" else x
        case "div" if kind in "iu":  # a half is added, since a constant divisor becomes a rounded factor
            return applied("trunc", applied("div", x + sign().scaled(1 / 2), operands[1]))
        case "round" if int(settings["rounding_method"]) == 0:  # halves go away from zero
            return applied("trunc", x + sign().scaled(1 / 2))
    if name in _UNCHANGED:
        return x
    return (
        applied(_SWAPPED[name], *operands[::-1]) if name in _SWAPPED else applied(_RENAMED.get(name, name), *operands)
    )
