"""The one immutable, checked form of a problem, which every later stage reads."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.form.outputs import CheckedOutput
from rfem_core.form.supports import Condition, Motions, Roller
from rfem_core.form.terms import CheckedTerm, place_marker
from rfem_core.kernels.case import Case, Key, Point
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Domain, Samples
from rfem_core.mesh.names import Facing, LowerGroup, NodeAt, Place, Without
from rfem_core.mesh.shapes.base import NO_SHAPE, Shape
from rfem_core.mesh.topology.periodic import Link
from rfem_core.problem.parameters import Parameter
from rfem_core.problem.problem import Problem
from rfem_core.util.caching import cached_on_owner

# Periodic boundaries match if their nodes are apart by at most this share of the period.
PERIODIC_MISMATCH = 1e-9


class Source(NamedTuple):
    """The problem whose solution is a field. It has the parameters of the form that reads it.

    On a mesh of its own, it has been refined about as much as the mesh of that form has.
    """

    key: Key
    form: WeakForm
    shares_mesh: bool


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
    # The default parameters, and for a derived form an example of each further entry that its functions read.
    defaults: Case
    terms: tuple[CheckedTerm, ...]
    conditions: tuple[Condition, ...]
    # Each message of `Problem.requires`, with its test.
    requires: tuple[tuple[str, Pointwise[Array]], ...]
    exact_solution: Pointwise[Array] | None
    # Whether the user gave boundary data, and all are zero.
    has_zero_boundary_data: bool
    # Whether a constant can be taken off the solution; and the one that has been, in a form that stands for another.
    allows_offset: bool = True
    offset: Pointwise[Array] | None = None
    point_loads: tuple[CheckedTerm, ...] = ()
    # Dirichlet data in points and curves. At a node, a pin overrides a condition, and either overrides a roller.
    pins: tuple[Condition, ...] = ()
    rollers: tuple[Roller, ...] = ()
    links: tuple[Link, ...] = ()
    is_axisymmetric: bool = False
    # With `zero_mean`: the motions that cost no energy, and pins that stop just those while the system is solved.
    motions: Motions | None = None
    gauge: tuple[Condition, ...] = ()
    outputs: Mapping[str, CheckedOutput] = dataclasses.field(default_factory=dict)
    # With a shape, `domain` is placed for the default parameters.
    shape: Shape = NO_SHAPE
    # The number of modes that are wanted, if it is an eigenvalue problem; and how many of all are rigid motions.
    modes: int = 0
    rigid_modes: int = 0
    # The problems to solve first. A form that has none may still read the fields that its case holds.
    sources: tuple[Source, ...] = ()
    initial: Pointwise[Array] | None = None  # where Newton's method starts
    # The problem that it is the form of. A form that `dataclasses.replace` derives from it has none.
    problem: Problem | None = dataclasses.field(default=None, init=False)

    @cached_property
    def is_general(self) -> bool:
        """Whether it may be unsymmetric or indefinite."""
        return any(term.norm is not None for term in self.terms)

    @cached_property
    def is_nonlinear(self) -> bool:
        return any(term.law is not None for term in self.terms)

    @cached_property
    def has_fields(self) -> bool:
        """Whether its coefficients may depend on a solution: its own, or that of another problem."""
        return bool(self.defaults.fields)

    @property
    def is_elastic(self) -> bool:
        """Whether the solution is a displacement, which a rotation does not strain."""
        return any(term.plane or (term.law and term.law.is_finite_strain) for term in self.terms)

    @property
    def dimension(self) -> int:
        return self.domain.dimension

    @property
    def all_terms(self) -> tuple[CheckedTerm, ...]:
        return (*self.terms, *self.point_loads)

    @property
    def supports(self) -> tuple[Condition | Roller, ...]:
        """All Dirichlet conditions, pins and rollers."""
        return (*self.conditions, *self.pins, *self.rollers)

    @property
    def held(self) -> tuple[Condition, ...]:
        """The conditions that fix single components, with those of the gauge."""
        return (*self.conditions, *self.pins, *self.gauge)

    @property
    def extras(self) -> list[str]:
        """The features that it uses beyond terms and Dirichlet data on faces. They tie it to its mesh."""
        uses_normals = self.rollers or any(term.uses_normal for term in self.terms)
        uses = {
            "point loads": self.point_loads,
            "Dirichlet data in points or curves": self.pins,
            "normals": uses_normals or any(isinstance(condition.on, Facing) for condition in self.conditions),
            "periodic boundaries": self.links,
            "zero_mean": self.gauge,
            "axisymmetric": self.is_axisymmetric,
            "general terms": self.is_general,
            "modes": self.modes,
            "a free strain": any(term.restraint for term in self.terms),
            "nonlinear terms": self.is_nonlinear,
            "fields": self.sources,
        }
        return [name for name, used in uses.items() if used]

    def pins_without_nodes(self, degree: int) -> list[Condition]:
        """Return the pins that hold a mid-side node of the mesh's file, which the elements of this degree lack."""
        return [pin for pin in self.pins if not self.domain.has_nodes(pin.on, degree)]

    def with_stand_ins(self, case: Case, count: int) -> list[Case]:
        """Return the case with constant fields of so many sizes, from 0.1 to 3000. Saved models depend on it."""
        sizes = np.geomspace(0.1, 3e3, count) if self.has_fields else [1.0]
        return [case | {key: size * jet for key, jet in self.defaults.fields.items()} for size in sizes]

    def function(self, function: Callable[[Point, Case], Any], what: str) -> Pointwise[Any]:
        """Trace a function of a point of the domain and a case of this form."""
        return Pointwise(function, self.dimension, self.defaults, what)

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

    def placed(self, mesh: Mesh, case: Case) -> Any:
        """Return the mesh in the shape of a case. Both may be traced."""
        return self.shape.placed(mesh, case)

    def domain_at(self, case: Case) -> Domain:
        return self.domain.placed_by(partial(self.placed, case=case)) if self.shape.moves else self.domain

    def samples(self, part: CheckedTerm | Condition | Roller, domain: Domain | None = None) -> Samples:
        """Return points where a term or a support acts: at the defaults, or in the `domain` of another case."""
        if domain is not None and domain is not self.domain:
            return _sampled(domain, part)
        if part not in self._known_samples:
            self._known_samples[part] = _sampled(self.domain, part)
        return self._known_samples[part]

    def inputs(self, term: CheckedTerm, domain: Domain | None = None) -> Any:
        """Return what the functions of a term take at its samples, as an array of shape (k, n)."""
        points, _, normals = self.samples(term, domain)
        return (ops.concatenate([points, normals], 1) if normals is not None and term.uses_normal else points).T

    def holding_place(self, condition: Condition | Roller) -> Place:
        """Return the part of a support's boundary that no later one of its kind takes over."""
        if isinstance(condition, Roller):
            return Without(condition.on, tuple(r.on for r in self.rollers[self.rollers.index(condition) + 1 :]))
        if isinstance(condition.on, NodeAt | LowerGroup):
            return condition.on
        later = self.conditions[self.conditions.index(condition) + 1 :]
        return Without(condition.on, tuple(other.on for other in later if other.component == condition.component))

    def anchor(self, part: CheckedTerm | Condition | Roller) -> np.ndarray:
        """Return a point at which the data of a term or a condition are finite."""
        return self.samples(part).points[0]

    @property
    def boundaries(self) -> list[Place]:
        """The boundaries that carry a condition, a roller or a term."""
        parts: list[CheckedTerm | Condition | Roller] = [*self.conditions, *self.rollers, *self.terms]
        return [part.on for part in parts if part.on is not None]

    def corners(self, mesh: Mesh) -> Float[np.ndarray, "n d"]:
        """Return the points at which the solution may be singular although its data are smooth."""
        return mesh.corners([term.region for term in self.terms], self.boundaries)

    def is_periodic_on(self, mesh: Mesh) -> Array | bool:
        """Return whether the nodes on the periodic boundaries of a moved mesh still match."""
        return ops.product(self.is_link_kept(link, mesh) for link in self.links) > 0

    def is_link_kept(self, link: Link, mesh: Mesh) -> Array:
        return mesh.periodic_gap(link) <= PERIODIC_MISMATCH

    def case_label(self, case: Case) -> str:
        """Return the problem's name with its parameters, for a message."""
        return repr(self.name) + (f" with {case.label}" if self.parameters else "")

    def at_label(self, case: Case) -> str:
        """Return the words that tell, in a message, which case is meant."""
        return f" at {case.label}" if self.parameters else ""


def _sampled(domain: Domain, part: CheckedTerm | Condition | Roller) -> Samples:
    if not isinstance(part, CheckedTerm):
        return domain.sample(on=part.on)
    if part.at is None:
        return domain.sample(part.region, part.on)
    points: Any = domain.coarse_mesh().points_at(part.at)
    return Samples(points, np.zeros(len(points), int))


@cached_on_owner
def whole_domain(form: WeakForm) -> CheckedTerm:
    return place_marker("the domain", None, None, form.dimension)
