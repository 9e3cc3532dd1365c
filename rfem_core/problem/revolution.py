"""The terms of a body of revolution, whose radius r is x[0]."""

from __future__ import annotations

import jax
import numpy as np

from rfem_core.problem.coefficients import Point
from rfem_core.problem.parameters import ParameterDict
from rfem_core.problem.pointwise import Pointwise
from rfem_core.problem.terms import Coefficients, lame_constants
from rfem_core.util.errors import RfemError


def revolved(unweighted: Pointwise[Coefficients]) -> Pointwise[Coefficients]:
    """A point of the section stands for a ring of length 2 pi r."""
    return unweighted.derived(lambda x, p: jax.tree.map(lambda c: 2 * np.pi * x[0] * c, unweighted.at(x, p)))


def with_hoop_strain(plane_strain: Pointwise[Coefficients], plane: str) -> Pointwise[Coefficients]:
    """The hoop strain e = u_r / r adds (lambda + 2 mu) e(u) e(v) + lambda (e(u) div v + e(v) div u)."""
    if plane == "stress" or plane_strain.dimension != 2:
        raise RfemError("An axisymmetric body is not in plane stress. Leave out `plane`.")
    e = np.eye(2)

    def coefficients(x: Point, p: ParameterDict) -> Coefficients:
        blocks, loads = plane_strain.at(x, p)
        lame_lambda, mu = lame_constants(blocks)
        hoop = {(0, 0): (lame_lambda + 2 * mu) / x[0] ** 2 * np.outer(e[0], e[0])}
        for a in range(2):
            hoop[0, a + 1] = lame_lambda / x[0] * np.outer(e[0], e[a])
            hoop[a + 1, 0] = hoop[0, a + 1].T
        return Coefficients({**blocks, **hoop}, loads)

    return plane_strain.derived(coefficients)
