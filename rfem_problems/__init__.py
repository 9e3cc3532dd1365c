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
    sigmoid,
    singular_power,
    spot,
    thermal_block,
    two_materials,
)


@rfem.hookimpl
def rfem_problems() -> list[rfem.Problem]:
    return [
        sigmoid.on_interval,
        singular_power.problem,
        two_materials.problem,
        sigmoid.on_square,
        lshape.problem,
        boundary_layer.problem,
        thermal_block.problem,
        bracket.problem,
        fichera.problem,
        fin.problem,
        eriksson_johnson.problem,
        spot.problem,
    ]
