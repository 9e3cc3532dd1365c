"""The outputs of a weak form, and what their functions see at one point: `u`, with its flux, strain and stress."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array, Scalar
from rfem_core.form.lowering.supports import require_outer
from rfem_core.form.outputs import CheckedOutput, Kind, Quantity, Share
from rfem_core.form.points import location_of
from rfem_core.form.supports import Condition, Roller
from rfem_core.form.terms import CheckedTerm, place_marker
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import STATE, Case, Point
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.names import AXES, Place, Without, common_part, component_numbers
from rfem_core.mesh.reference.geometry import determinant
from rfem_core.problem.anisotropy import as_tensor, as_vector, without_stress_across
from rfem_core.problem.coefficients import coefficient_value
from rfem_core.problem.forms import as_field
from rfem_core.problem.outputs import AtPoint, BoundaryReaction, Maximum, Mean, Output, OutputFunction, OverPlace
from rfem_core.problem.terms import Blocks, Restraint, lame_constants
from rfem_core.util.errors import RfemError, unknown

# Within this share of the largest radius, the hoop strain u_r / r is its limit on the axis, du_r / dr.
NEAR_AXIS = 1e-8
_ATTRIBUTES = ("value", "grad", "flux", "strain", "stress", "von_mises", "normal")


class Fields:
    """The `u` of an output's function. `masks` holds 1 or 0 for whether each term with a region acts at x."""

    def __init__(
        self,
        form: WeakForm,
        x: Point,
        p: Case,
        derivatives: Float[Array, "1+d m"],
        normal: Array | None,
        masks: Mapping[CheckedTerm, Array],
        what: str,
    ) -> None:
        self._form = form
        self._x = x
        self._p = p
        self._derivatives = derivatives
        self._normal = normal
        self._masks = masks
        self._what = what
        self.asked_for_normal = False
        self.value, self.grad = as_field(derivatives)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise unknown("attribute of u", name, _ATTRIBUTES, f"{self._what} asks for it.")

    @property
    def normal(self) -> Array:
        if self._normal is None:
            raise RfemError(f"{self._what} asks for the normal, which only a boundary has. Take it `on` one.")
        self.asked_for_normal = True
        return self._normal

    def _acting(self, term: CheckedTerm) -> tuple[Scalar, Point]:
        """Return 1 and x where a term acts; and elsewhere 0, and a point where it does."""
        acts = self._masks.get(term, 1.0)
        x = acts * self._x + (1 - acts) * self._form.anchor(term)
        if self._form.is_axisymmetric:
            x = jnp.stack([jnp.maximum(x[0], self._least_radius), *x[1:]])
        return acts, x

    def _anisotropic_parts(self) -> Iterator[tuple[Float[Array, "3 3"], Float[Array, "3 3"]]]:
        """Yield the stress of each anisotropic term at x, and the strain that it has out of the plane."""
        hoop_strain = self._hoop_strain if self._form.is_axisymmetric else 0.0
        for term in self._form.terms:
            if term.stiffness is not None:
                acts, x = self._acting(term)
                stiffness = term.stiffness.at(x, self._p)
                strain = given = acts * as_vector(_with_third_axis((self.grad + self.grad.T) / 2, hoop_strain))
                if term.plane == "stress":
                    strain = without_stress_across(stiffness)[1] @ given
                yield as_tensor(stiffness @ strain), as_tensor(strain - given) / (2 - np.eye(3))

    @cached_property
    def _materials(self) -> list[tuple[CheckedTerm, Blocks]]:
        """The blocks at x of each term that is not anisotropic. Where it does not act they are zero."""
        materials = []
        for term in (term for term in material_terms(self._form) if term.stiffness is None and term.law is None):
            acts, x = self._acting(term)
            blocks = (term.unweighted or term.coefficients).at(x, self._p).blocks
            materials.append((term, {key: acts * block for key, block in blocks.items()}))
        return materials

    def _restraints(self) -> Iterator[Restraint]:
        """Yield what the free strain of each term gives at x."""
        for term in self._form.terms:
            if term.restraint is not None:
                acts, x = self._acting(term)
                yield Restraint(*(acts * tensor for tensor in term.restraint.at(x, self._p)))

    @cached_property
    def _nonlinear_flux(self) -> Float[Array, "1+d m"]:
        """The factor on each D_a v in the nonlinear terms at x."""
        rows: list[Array] = list(np.zeros(self._derivatives.shape))
        for term in material_terms(self._form):
            if term.law is not None:
                acts, x = self._acting(term)
                state = jnp.where(acts > 0, self._derivatives, self._form.defaults[STATE])
                for a, flux in term.law.unweighted_flux.at(x, self._p | {STATE: state}).items():
                    rows[a] = rows[a] + jnp.where(acts > 0, flux, 0.0)
        return jnp.stack(rows)

    @cached_property
    def _least_radius(self) -> float:
        return NEAR_AXIS * self._form.domain.placed_points()[:, 0].max()

    @cached_property
    def _hoop_strain(self) -> Array:
        r = self._x[0]
        return jnp.where(r > self._least_radius, self.value[0] / jnp.maximum(r, self._least_radius), self.grad[0, 0])

    @cached_property
    def _conormal(self) -> Float[Array, "m d"]:
        """The conormal derivative, k grad u or the stress: sum_b blocks[a, b] D_b u, less the hoop strain's part."""
        columns: list[Array] = [np.zeros(self._form.components)] * self._form.dimension
        for term, blocks in self._materials:
            for (a, b), block in blocks.items():
                if a and (b or not term.plane):
                    columns[a - 1] = columns[a - 1] + block @ self._derivatives[b]
        conormal = jnp.stack(columns, 1)
        return conormal + self._nonlinear_flux[1:].T if self._form.is_nonlinear else conormal

    @property
    def flux(self) -> Array:
        if any(term.plane for term in self._form.terms):
            raise RfemError(f"{self._what} asks for a flux, but {self._form.name!r} is elastic. Use its stress.")
        return -self._conormal[0] if self._form.components == 1 else -self._conormal

    def _lame(self, planes: tuple[str, ...]) -> tuple[Array, Array]:
        """Return Lamé's lambda and mu, summed over the `Elasticity` terms of these kinds."""
        constants = [lame_constants(blocks) for term, blocks in self._materials if term.plane in planes]
        return ops.total(pair[0] for pair in constants), ops.total(pair[1] for pair in constants)

    def _refusal(self, name: str, need: str) -> RfemError:
        return RfemError(
            f"{self._what} asks for a {name}, but {self._form.name!r} has no {need}. For heat, use the `flux`; "
            "otherwise write it from `grad`."
        )

    @cached_property
    def strain(self) -> Float[Array, "3 3"]:
        form = self._form
        if form.components == 1 or form.components != form.dimension:
            raise self._refusal("strain", "displacement")
        in_plane = (self.grad + self.grad.T) / 2
        if form.is_axisymmetric:
            return _with_third_axis(in_plane, self._hoop_strain)
        if not any(term.plane == "stress" for term in form.terms):
            return _with_third_axis(in_plane, 0.0)
        # In plane stress the constant in the blocks is 2 mu nu / (1 - nu), and e_zz = -nu / (1 - nu) div u.
        lame_lambda, _ = self._lame(("stress",))
        _, mu = self._lame(("stress", "strain"))
        strain = _with_third_axis(in_plane, -lame_lambda / (2 * mu + TINY) * jnp.trace(in_plane))
        parts = [across for _, across in (*self._anisotropic_parts(), *self._restraints())]
        return ops.total([strain, *parts])

    @cached_property
    def stress(self) -> Float[Array, "3 3"]:
        form = self._form
        is_nonlinear_solid = form.is_nonlinear and form.components == form.dimension > 1
        if not (form.is_elastic or is_nonlinear_solid):
            raise self._refusal("stress", "Elasticity term")
        lame_lambda, mu = self._lame(("strain",))
        stress = _with_third_axis(self._conormal, lame_lambda * jnp.trace(self.grad))
        stress = ops.total([stress, *(part for part, _ in self._anisotropic_parts())])
        stress = ops.total([stress, *(-restraint.stress for restraint in self._restraints())])
        if not form.is_axisymmetric:
            return stress
        if is_nonlinear_solid:  # the hoop strain of v is v_r / r
            hoop_stress = jnp.maximum(self._x[0], self._least_radius) * self._nonlinear_flux[0, 0]
            stress = stress + hoop_stress * np.diag([0.0, 0.0, 1.0])
        return stress + self._hoop_strain * (lame_lambda * np.eye(3) + 2 * mu * np.diag([0.0, 0.0, 1.0]))

    @property
    def von_mises(self) -> Array:
        """The von Mises stress sqrt(3 s : s / 2), where s is the deviator of the stress.

        At finite strain that is Cauchy's stress P F^T / det F, since the stress P changes as the body turns.
        """
        form, stress = self._form, self.stress
        if any(term.law and term.law.is_finite_strain for term in form.terms):
            deformation = np.eye(3) + _with_third_axis(self.grad, self._hoop_strain if form.is_axisymmetric else 0.0)
            stress = stress @ deformation.T / determinant([list(row) for row in deformation])
        deviator = stress - jnp.trace(stress) / 3 * np.eye(3)
        return jnp.sqrt(3 / 2 * (deviator**2).sum())


def _with_third_axis(tensor: Array, across: Scalar) -> Float[Array, "3 3"]:
    if len(tensor) == 3:
        return tensor
    return jnp.pad(tensor, (0, 1)) + across * np.diag([0.0, 0.0, 1.0])


def material_terms(form: WeakForm) -> list[CheckedTerm]:
    """Return the terms that give a flux or a stress."""
    return [term for term in form.terms if term.on is None and any(a for a, _ in term.coefficients.shapes.blocks)]


def masked_terms(form: WeakForm) -> tuple[CheckedTerm, ...]:
    """Return the terms that give a flux or a stress in a region only."""
    return tuple(term for term in material_terms(form) if term.region is not None)


def traced_quantity(
    f: OutputFunction, form: WeakForm, what: str, has_normal: bool = False, shapes: Sequence[tuple[int, ...]] = ()
) -> Quantity:
    """Trace `f(u, x, p)`, which gives a scalar or an array of one of the `shapes`.

    The result takes the normal and the masks as inputs only if they may change it.
    """
    d, m = form.dimension, form.components
    asked: list[bool] = []

    def traced(uses_normal: bool, masks: tuple[CheckedTerm, ...]) -> Quantity:
        first_mask = d * (1 + uses_normal)

        def function(z: Array, p: Case) -> Array:
            normal = z[d:first_mask] if uses_normal else np.eye(d)[0]
            derivatives = z[first_mask + len(masks) :].reshape(1 + d, m)
            acting = {term: z[first_mask + i] for i, term in enumerate(masks)}
            u = Fields(form, z[:d], p, derivatives, normal if has_normal else None, acting, what)
            value = coefficient_value(partial(f, u), z[:d], p, what, *shapes)
            asked.append(u.asked_for_normal)
            return value

        inputs = first_mask + len(masks) + (1 + d) * m
        return Quantity(Pointwise(function, inputs, form.defaults, what, d), d, uses_normal, masks)

    full = traced(has_normal, masked_terms(form))
    uses_normal = any(asked)
    uses_masks = full.function.depends_on(slice(full.state_start - len(full.masks), full.state_start))
    if uses_normal == has_normal and uses_masks == bool(full.masks):
        return full
    return traced(uses_normal, full.masks if uses_masks else ())


_KINDS = {Maximum: Kind.MAXIMUM, Mean: Kind.MEAN, OverPlace: Kind.INTEGRAL}


def checked_output(name: str, output: Output, form: WeakForm) -> CheckedOutput:
    what = f"The output {name!r}"
    everywhere = place_marker(what, None, None, form.dimension)
    if isinstance(output, BoundaryReaction):
        component = _component(output, form, what)
        nothing = traced_quantity(lambda u, x, p: 0.0, form, what)
        shares = _shares(output.on, component, form, what)
        return CheckedOutput(name, Kind.REACTION, everywhere, nothing, component=component, shares=shares)
    if isinstance(output, AtPoint):
        at, path = location_of(output.point, form.dimension, form.defaults, what)
        count = len(form.domain.coarse_mesh().points_at(at))
        if count > 1:
            raise RfemError(f"{what} is taken at one point, but {at!r} holds {count}. Give the coordinates of one.")
        return CheckedOutput(name, Kind.AT_POINT, everywhere, traced_quantity(output.f, form, what), at, path)
    assert isinstance(output, OverPlace)
    quantity = traced_quantity(output.f, form, what, has_normal=output.on is not None)
    if quantity.uses_normal:
        require_outer(form.domain, output.on, what)
    kind = next(kind for base, kind in _KINDS.items() if isinstance(output, base))
    is_mean_on_boundary = kind is Kind.MEAN and output.on is not None
    if (
        is_mean_on_boundary
        and form.is_axisymmetric
        and not form.domain.has_faces(Without(output.on, (form.domain.axis(),)))
    ):
        raise RfemError(f"{what} is a mean over the axis, which has no area. Use AtPoint or Maximum there.")
    return CheckedOutput(name, kind, place_marker(what, output.region, output.on, form.dimension), quantity)


def eigenvalue_output(name: str, index: int, form: WeakForm) -> CheckedOutput:
    everywhere = place_marker(name, None, None, form.dimension)
    nothing = traced_quantity(lambda u, x, p: 0.0, form, name)
    return CheckedOutput(name, Kind.EIGENVALUE, everywhere, nothing, component=index)


def _component(output: BoundaryReaction, form: WeakForm, what: str) -> int:
    m = form.components
    if output.component is None:
        if m > 1:
            raise RfemError(f"{what} is one component of a force. Name it, as in component='x'.")
        return 0
    known = component_numbers(m)
    if output.component not in list(known):
        raise unknown("component", output.component, known, f"{what} asks for it.")
    return known[output.component]


def _shares(on: Place, component: int, form: WeakForm, what: str) -> tuple[Share, ...]:
    """Return the supports that hold on a place. All components count, since a roller couples their reactions."""
    faces, pin_places = form.domain.separated(on)
    shares = [Share(pin, pin.on) for pin in form.pins if pin.on in pin_places]
    if faces is not None:
        on_faces: list[Condition | Roller] = [*form.conditions, *form.rollers]
        parts = [Share(support, common_part(form.holding_place(support), faces)) for support in on_faces]
        shares += [share for share in parts if form.domain.has_faces(share.place)]
    if not any(isinstance(support, Roller) or support.component == component for support, _ in shares):
        held = "no Dirichlet data hold" if form.components == 1 else f"the {AXES[component % 3]} component is not held"
        raise RfemError(
            f"{what} is the reaction of a support, but {held} on {on!r}. For the flow through another boundary, take "
            "the Integral of its own data, such as h (ambient - u.value), or of u.flux @ u.normal."
        )
    return tuple(shares)
