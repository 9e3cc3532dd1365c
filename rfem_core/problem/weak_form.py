"""The one immutable, checked form of a problem, which every later stage reads."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Domain, Samples
from rfem_core.mesh.names import Facing, Place, Spot, Thin, Without
from rfem_core.mesh.periodic import Link
from rfem_core.problem.checked_outputs import CheckedOutput
from rfem_core.problem.checked_terms import CheckedTerm, place_marker
from rfem_core.problem.dirichlet import Condition, Roller
from rfem_core.problem.motions import Motions
from rfem_core.problem.parameters import NamedValues, Parameter, ParameterDict, ParameterVector
from rfem_core.problem.pointwise import Pointwise
from rfem_core.util import ops
from rfem_core.util.arrays import Array
from rfem_core.util.caching import cached_on_owner

# As a share of the period.
PERIODIC_MISMATCH = 1e-9


@dataclass(frozen=True, eq=False)
class WeakForm:
    """A problem whose functions have been traced.

    `terms` holds a `CheckedTerm` for each term, and `conditions` a `Condition` for each boundary and component of
    the Dirichlet data, in the order given. `components` is the number of components of the solution.
    """

    name: str
    domain: Domain
    components: int
    parameters: Mapping[str, Parameter]
    terms: tuple[CheckedTerm, ...]
    conditions: tuple[Condition, ...]
    # Each message of `Problem.requires`, with its test.
    requires: tuple[tuple[str, Pointwise[Array]], ...]
    exact_solution: Pointwise[Array] | None
    # Whether the user gave boundary data, and all are zero.
    is_zero_level: bool
    # Whether a constant can be taken off the solution; and the one that has been, in a form that stands for another.
    has_level: bool = True
    offset: Pointwise[Array] | None = None
    point_loads: tuple[CheckedTerm, ...] = ()
    # Dirichlet data in points and curves, which hold over those of faces; and rollers, which give way to both.
    pins: tuple[Condition, ...] = ()
    rollers: tuple[Roller, ...] = ()
    links: tuple[Link, ...] = ()
    is_axisymmetric: bool = False
    # With `zero_mean`: the motions that cost no energy, and pins that stop just those while the system is solved.
    motions: Motions | None = None
    gauge: tuple[Condition, ...] = ()
    outputs: Mapping[str, CheckedOutput] = dataclasses.field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return self.domain.dimension

    @property
    def all_terms(self) -> tuple[CheckedTerm, ...]:
        return (*self.terms, *self.point_loads)

    @property
    def supports(self) -> tuple[Condition | Roller, ...]:
        """All that the problem holds."""
        return (*self.conditions, *self.pins, *self.rollers)

    @property
    def held(self) -> tuple[Condition, ...]:
        """All that fixes single components."""
        return (*self.conditions, *self.pins, *self.gauge)

    @property
    def extras(self) -> list[str]:
        """What it has beyond the terms and the data on faces that every assembler knows."""
        uses_normals = self.rollers or any(term.uses_normal for term in self.terms)
        uses = {
            "point loads": self.point_loads,
            "Dirichlet data in points or curves": self.pins,
            "normals": uses_normals or any(isinstance(condition.on, Facing) for condition in self.conditions),
            "periodic boundaries": self.links,
            "zero_mean": self.gauge,
            "axisymmetric": self.is_axisymmetric,
        }
        return [name for name, used in uses.items() if used]

    @property
    def depends_on_domain(self) -> bool:
        """Whether on another mesh it must be made anew."""
        return bool(self.extras or self.outputs)

    @cached_property
    def is_homogeneous(self) -> bool:
        """Whether all Dirichlet data are zero."""
        return all(support.is_zero for support in self.supports)

    @property
    def may_be_indefinite(self) -> bool:
        return any(term.may_be_indefinite for term in self.terms)

    @cached_property
    def boundary_data(self) -> tuple[Condition, ...]:
        """The Dirichlet data, and the ambient values of Robin terms."""
        return (*self.conditions, *self.pins, *(datum for term in self.terms for datum in term.ambient))

    @cached_property
    def needs_lifting(self) -> bool:
        """Whether interpolation can miss the Dirichlet data."""
        return self.dimension > 1 and any(condition.data.varies for condition in self.conditions)

    @cached_property
    def _known_samples(self) -> dict[object, Samples]:
        return {}

    def samples(self, part: CheckedTerm | Condition | Roller) -> Samples:
        """Points where a term or a support acts."""
        if part not in self._known_samples:
            self._known_samples[part] = self._sampled(part)
        return self._known_samples[part]

    def _sampled(self, part: CheckedTerm | Condition | Roller) -> Samples:
        if not isinstance(part, CheckedTerm):
            return self.domain.sample(on=part.on)
        if part.at is None:
            return self.domain.sample(part.region, part.on)
        points = np.asarray(self.domain.coarse_mesh().points_at(part.at))
        return Samples(points, np.zeros(len(points), int))

    def inputs(self, term: CheckedTerm) -> Float[np.ndarray, "k n"]:
        """What the functions of a term take, at its samples."""
        points, _, normals = self.samples(term)
        return np.hstack([points, *([normals] if normals is not None and term.uses_normal else [])]).T

    def holding_place(self, condition: Condition | Roller) -> Place:
        """The part of a support's boundary that no later one of its kind takes over."""
        if isinstance(condition, Roller):
            return Without(condition.on, tuple(r.on for r in self.rollers[self.rollers.index(condition) + 1 :]))
        if isinstance(condition.on, Spot | Thin):
            return condition.on
        later = self.conditions[self.conditions.index(condition) + 1 :]
        return Without(condition.on, tuple(other.on for other in later if other.component == condition.component))

    def anchor(self, part: CheckedTerm | Condition | Roller) -> np.ndarray:
        """A point at which the data of a term or a condition are finite."""
        return self.samples(part).points[0]

    @property
    def defaults(self) -> np.ndarray:
        return np.array([parameter.default for parameter in self.parameters.values()])

    @property
    def boundaries(self) -> list[Place]:
        """Those that carry a condition, a roller or a term."""
        parts: list[Any] = [*self.conditions, *self.rollers, *self.terms]
        return [part.on for part in parts if part.on is not None]

    def corners(self, mesh: Mesh) -> Float[np.ndarray, "n d"]:
        """The points at which the solution may be singular although its data are smooth."""
        return mesh.corners([term.region for term in self.terms], self.boundaries)

    def is_periodic_on(self, mesh: Mesh) -> Array | bool:
        """Whether the nodes of a moved mesh still match."""
        return ops.product(mesh.periodic_gap(link) <= PERIODIC_MISMATCH for link in self.links) > 0

    def named(self, parameters: ParameterVector) -> ParameterDict:
        return NamedValues((name, parameters[i]) for i, name in enumerate(self.parameters))

    def label(self, parameters: ParameterVector) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.parameters, parameters))

    def at_label(self, parameters: ParameterVector) -> str:
        """The words that tell, in a message, which case is meant."""
        return f" at {self.label(parameters)}" if self.parameters else ""


@cached_on_owner
def whole_domain(form: WeakForm) -> CheckedTerm:
    return place_marker("the domain", None, None, form.dimension)
