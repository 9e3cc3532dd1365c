"""Loads that are sums of products, integrated one axis at a time and, where possible, exactly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from rfem_core.assembly.quadrature import Rule, gauss
from rfem_core.assembly.tensor_basis import LineBasis
from rfem_core.assembly.tensor_patch import inside
from rfem_core.mesh.box import Box
from rfem_core.mesh.tensor import TensorMesh
from rfem_core.problem.coefficients import SecondDerivative, Separable, Values, evaluate
from rfem_core.problem.problem import Problem
from rfem_core.problem.terms import Neumann, Source, Term
from rfem_core.util.arrays import Array, contract


def products_of(problem: Problem, term: Term) -> Sequence[Sequence[Any]]:
    """The products of a separable load that covers the whole box, or whole faces of it; otherwise none."""
    assert isinstance(problem.domain, Box)
    data = term.f if isinstance(term, Source) else term.g if isinstance(term, Neumann) else None
    if term.region is not None or not problem.domain._solid.all():
        return ()
    return data.products if isinstance(data, Separable) else [(data,)] if isinstance(data, SecondDerivative) else ()


class SeparableLoad:
    def __init__(self, problem: Problem, term: Term, face: Any, basis: LineBasis) -> None:
        assert isinstance(problem.domain, Box)
        self.products, self.face, self.basis, self.box = (products_of(problem, term), face, basis, problem.domain)
        along = [f for factors in self.products for a, f in enumerate(factors) if face is None or a != face[0]]
        self.exact = all(not callable(f) or (isinstance(f, SecondDerivative) and basis.degree == 1) for f in along)
        # Ends where the solution is zero take no load, and that load may be infinite.
        self.zero = {end[:2] for c in problem._conditions if c.zero for end in self.box._faces(c.on)}

    def work(self, mesh: TensorMesh, p: Values, u: Float[Array, "1 nodes"], rule: Rule) -> Array:
        grid, total = u.reshape([n * self.basis.degree + 1 for n in mesh._shape]), jnp.zeros(())
        for factors in self.products:
            value = grid
            for a, factor in reversed(list(enumerate(factors))):
                if self.face is not None and a == self.face[0]:
                    end = -self.face[1]
                    value = value[..., end] * evaluate(factor, jnp.asarray(self.box.lines[a][end]), p, "A factor")
                else:
                    value = (value * self._moments(factor, mesh, a, p, rule)).sum(-1)
            total += value
        return total

    def _moments(self, factor: Any, mesh: TensorMesh, a: int, p: Values, rule: Rule) -> Float[Array, " nodes"]:
        """The integral of one factor against each basis function of an axis."""
        axis, widths, degree = mesh.axes[a], mesh.widths[a], self.basis.degree
        if self.exact and isinstance(factor, SecondDerivative):
            # By parts, twice. The terms in w' cancel between neighbouring cells.
            ends = [
                jnp.zeros(1) if (a, side) in self.zero else jax.grad(factor.w)(self.box.lines[a][-side], p)[None]
                for side in (0, 1)
            ]
            slopes = jnp.diff(jax.vmap(factor.w, (0, None))(axis, p)) / widths
            return jnp.diff(jnp.concatenate([ends[0], slopes, ends[1]]))
        t, weights = gauss(degree + 1) if self.exact else rule.points()
        values = jnp.vectorize(lambda s: evaluate(factor, s, p, "A factor"))(
            inside(axis[:-1], axis[1:], widths, t[:, None])
        )
        local = contract(self.basis.table(t, 0).T * weights, values, 0) * widths
        lasts = jnp.pad(local[-1:], ((degree - 1, 0), (0, 0)))
        return jnp.pad(local[:-1].T.ravel(), (0, 1)) + jnp.pad(lasts.T.ravel(), (1, 0))
