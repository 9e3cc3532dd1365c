"""The built-in problems. They reach the core through the entry-point group `rfem`, as any plugin does."""

from __future__ import annotations

import rfem_core as rfem
from rfem_problems import (
    boundary_layer,
    bracket,
    eriksson_johnson,
    fichera,
    fin,
    lshape,
    sigmoid_1d,
    sigmoid_2d,
    singular_power,
    thermal_block,
    two_materials,
)


@rfem.hookimpl
def rfem_problems() -> list[rfem.Problem]:
    modules = (
        sigmoid_1d,
        singular_power,
        two_materials,
        sigmoid_2d,
        lshape,
        boundary_layer,
        thermal_block,
        bracket,
        fichera,
        fin,
        eriksson_johnson,
    )
    return [module.problem for module in modules]
