"""Checks, at sample points and before any long work, that a problem is well posed."""

from __future__ import annotations

import itertools
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.mesh.base import Samples
from rfem_core.problem.coefficients import Values
from rfem_core.problem.problem import Problem
from rfem_core.problem.terms import Elasticity, Term
from rfem_core.util.arrays import Array, to_host
from rfem_core.util.errors import RfemError


class Checker:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        domain = problem.domain
        self.terms = [domain._sample(term.region, term.on) for term in problem._varying]
        self.conditions = [domain._sample(on=condition.on) for condition in problem._conditions]
        self.everywhere = domain._sample()
        self.pieces = domain._pieces()
        self._findings = jax.jit(self._inspect)
        self._passed: set[bytes] = set()

    def _inspect(self, values: Array, terms: list[Array], conditions: list[Array]) -> Any:
        p = self.problem._named(values)
        return (
            [jnp.asarray(test(p)) for test in self.problem.requires.values()],
            [jax.vmap(lambda x, t=t: self._at(t, x, p))(xs) for t, xs in zip(self.problem._varying, terms)],
            [jnp.isfinite(jax.vmap(c.value, (0, None))(xs, p)) for c, xs in zip(self.problem._conditions, conditions)],
        )

    def _at(self, term: Term, x: Array, p: Values) -> Any:
        m = self.problem.components
        blocks, loads = term._blocks(x, p, m), term._loads(x, p, m)
        finite = jnp.array([jnp.isfinite(v).all() for v in jax.tree.leaves((blocks, loads))]).all()
        stiff = jnp.array([jnp.trace(block) > 0 for (a, b), block in blocks.items() if a == b > 0], bool).any()
        holds = jnp.diag(blocks[0, 0]) > 0 if (0, 0) in blocks else jnp.zeros(m, bool)
        return finite, term._requirements(x, p, m), stiff, holds

    def check(self, values: Float[Array, " p"]) -> None:
        """Raise an `RfemError` if the problem is ill posed for these parameter values."""
        problem = self.problem
        context = f"{problem.name!r}" + (f" with {problem._label(values)}" if len(values) else "")
        points = [[sample.points for sample in samples] for samples in (self.terms, self.conditions)]
        tests, terms, conditions = to_host(self._findings(values, *points))

        def require(passed: Array, sample: Samples, what: str, message: str) -> None:
            if not passed.all():
                x = ", ".join(f"{c:.4g}" for c in sample.points[np.argmin(passed)])
                raise RfemError(f"In {context}, {what} fails at x = ({x}): {message}.")

        for message, passed in zip(problem.requires, tests):
            if not passed.all():
                raise RfemError(f"The problem {context} is not well posed: {message}.")
        not_finite = "it gives NaN or infinity; look for a root, logarithm or division outside its range"
        for term, sample, (finite, requirements, _, _) in zip(problem._varying, self.terms, terms):
            for message, passed in requirements.items():
                require(passed | ~finite, sample, repr(term), message)
            require(finite, sample, repr(term), ", or ".join([not_finite, *requirements]))
        for condition, sample, finite in zip(problem._conditions, self.conditions, conditions):
            require(finite, sample, f"the Dirichlet data on {condition.on!r}", not_finite)
        # What follows depends only on where the terms are active, which rarely changes with the parameters.
        key = b"".join(np.packbits(part).tobytes() for finding in terms for part in finding[2:])
        if key not in self._passed:
            stiff = np.zeros(len(self.pieces), bool)
            for term, sample, finding in zip(problem._varying, self.terms, terms):
                stiff[sample.parts[finding[2]]] |= term.on is None
            message = "no Diffusion, Elasticity or coercive Bilinear term acts there; give every region one"
            require(stiff[self.everywhere.parts], self.everywhere, "ellipticity", message)
            self._check_support(context, [finding[3] for finding in terms])
            self._passed = {key}

    def _check_support(self, context: str, holding: list[Array]) -> None:
        """Every piece must be held against each motion that costs no energy."""
        problem, m = self.problem, self.problem.components
        held = [(sample, c.component) for sample, c in zip(self.conditions, problem._conditions)]
        for sample, holds in zip(self.terms, holding):
            held += [(Samples(sample.points[holds[:, i]], sample.parts[holds[:, i]]), i) for i in range(m)]
        elastic = any(isinstance(term, Elasticity) for term in problem.terms)
        planes = list(itertools.combinations(range(m), 2)) if elastic else []
        labels = self.pieces[self.everywhere.parts]
        for piece in np.unique(labels):
            inside = self.everywhere.points[labels == piece]
            size = np.ptp(self.everywhere.points, axis=0).max() or 1.0
            rows = [np.zeros((1, m + len(planes)))]
            for sample, i in held:
                x = (sample.points[self.pieces[sample.parts] == piece] - inside[0]) / size
                rotations = [x[:, b] * (i == a) - x[:, a] * (i == b) for a, b in planes]
                rows.append(np.column_stack([np.tile(np.eye(m)[i], (len(x), 1)), *rotations]))
            if np.linalg.matrix_rank(np.concatenate(rows), rtol=1e-9) < m + len(planes):
                x = ", ".join(f"{c:.4g}" for c in inside[0])
                where = f" on the piece of the domain at ({x})" if len(inside) < len(labels) else ""
                motion = "a rigid motion" if elastic else "a constant"
                raise RfemError(
                    f"In {context}, nothing holds the solution in place{where}: {motion} can be added to it, "
                    "so the system is singular. Add a support: a Dirichlet condition, or a Robin or Reaction term."
                )


@lru_cache(maxsize=64)
def checker(problem: Problem) -> Checker:
    return Checker(problem)
