"""A plugin's `Assembler`, as the space and the equation that the core works with.

A plugin assembles the user's own problem, at any degree and on any mesh. The forms that rfem derives from that problem
to choose a mesh, such as duals, are assembled by rfem's own elements.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

from rfem_core.arrays.types import Array
from rfem_core.equations.assemblers.interface import (
    ASSEMBLERS,
    Assembler,
    AssemblerOperator,
    TensorAssembler,
    UnstructuredAssembler,
)
from rfem_core.equations.base import Equation
from rfem_core.equations.linear import LinearEquation
from rfem_core.fem.integrands import Integrand
from rfem_core.fem.operator import Operator
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.fem.unknowns import System
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.problem.problem import Problem
from rfem_core.solver.backend import Backend
from rfem_core.solver.pattern import Pattern
from rfem_core.util.errors import RfemError


def plugin_for(problem: Problem) -> type[Assembler] | None:
    """Return the last registered assembler that supports a problem, unless that is one of rfem's own."""
    suitable = [kind for kind in ASSEMBLERS.entries().values() if kind.supports(problem)]
    if not suitable:
        raise RfemError("No assembler is registered. Install rfem with pip, so that its entry points exist.")
    return None if suitable[-1] in (TensorAssembler, UnstructuredAssembler) else suitable[-1]


def plugin_equation(assembler: Assembler, kind: type[Equation], backend: Backend | None) -> Equation:
    """Return the equation of this kind for an assembler.

    Raises if the assembler builds its own system for a problem with features that it would leave out without a word.
    """
    space = PluginSpace(assembler)
    if space.form.has_fields:
        raise RfemError(
            f"Nonlinear terms and fields need rfem's own elements, but {type(assembler).__name__} serves "
            f"{space.form.name!r}. Let its `supports` leave this problem out."
        )
    is_linear = kind is LinearEquation
    for extra in space.form.extras:
        space.refuse_overrides(
            ["pattern", "system", "free", "prescribed", *["energy"] * (not is_linear)], f"solve a problem with {extra}"
        )
    return PluginEquation(space, backend) if is_linear else kind(cast(Space, space), backend)


class PluginSpace:
    """A `Space` that asks the assembler for all that an assembler can override, and rfem's own space for the rest."""

    runs_on_host = False
    constant = Space.constant

    def __init__(self, assembler: Assembler) -> None:
        self.assembler = assembler
        self.is_readable = not self.overrides("evaluate") and not self.overrides("interpolate")
        self.free = assembler.free
        self.evaluate = assembler.evaluate
        self.interpolate = assembler.interpolate
        self.vertex_values = assembler.vertex_values
        self.enriched = assembler.enriched

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("pieces_at", "patches_at"):
            self.refuse_overrides(["evaluate", "interpolate"], "give outputs, fluxes or stresses, or refine a mesh,")
        return getattr(self.assembler._standard_space, name)

    def overrides(self, method: str) -> bool:
        return getattr(type(self.assembler), method) is not getattr(Assembler, method)

    def refuse_overrides(self, methods: Sequence[str], task: str) -> None:
        for method in filter(self.overrides, methods):
            raise RfemError(
                f"The assembler {self.assembler.name!r} has its own `{method}`, so rfem cannot {task} with it. Let its "
                "`supports` refuse this problem."
            )

    def embedded(self, mesh: Mesh, coarse: Space, coarse_mesh: Mesh, u: Array) -> Array:
        if self.is_readable and not self.overrides("enriched"):
            return self.assembler._standard_space.embedded(mesh, coarse, coarse_mesh, u)
        return self.interpolate(mesh, lambda points: coarse.evaluate(coarse_mesh, u, points)[0])


class PluginEquation(LinearEquation):
    """The linear equation whose system and energy come from an assembler."""

    def __init__(self, space: PluginSpace, backend: Backend | None) -> None:
        self._assembler = space.assembler
        super().__init__(cast(Space, space), backend)

    @property
    def pattern(self) -> Pattern:
        return self._assembler.pattern

    def operator(self, mesh: Mesh, case: Case, rule: Rule, *, lifted: bool = False) -> Operator:
        return AssemblerOperator(self._assembler, mesh, case, rule, lifted)

    def systems(self, operator: Operator, other_loads: Sequence[Array] = ()) -> list[System]:
        assert not other_loads, "an assembler's system has one load"
        return [System(*self._assembler.system(operator.mesh, operator.case, operator.rule, operator.lifted))]

    def integrands(self, lifted: bool = False) -> list[Integrand]:
        return self._assembler.integrands(lifted)

    def error_integrands(self) -> list[Integrand]:
        return self._assembler.error_integrands()
