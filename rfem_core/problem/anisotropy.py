"""Anisotropic linear elasticity, in Voigt's notation: the stress is C e, for vectors of six components."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import Array
from rfem_core.kernels.case import Case, Point
from rfem_core.mesh.names import Place
from rfem_core.problem.coefficients import Coefficient, coefficient_value
from rfem_core.problem.terms import Blocks, ElasticTerm, Requirements, Restraint, is_positive_definite, is_symmetric

# The place of entry (i, j) of a symmetric tensor, in the order xx, yy, zz, yz, xz, xy.
VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
OUT_OF_PLANE = (2, 3, 4)


@dataclass(eq=False, repr=False)
class AnisotropicElasticity(ElasticTerm):
    """Linear elasticity with a 6 x 6 `stiffness`, in the order xx, yy, zz, yz, xz, xy, with engineering shear strains.

    In 2D, `plane` is "strain" or "stress": the strains, or the stresses, zz, yz and xz are zero. On a body of
    revolution x is the radius, y the axis and z the hoop direction. `strain` is as in `Elasticity`.
    """

    stiffness: Coefficient
    plane: str = field(default="strain", kw_only=True)
    region: Place = field(default=None, kw_only=True)
    strain: Coefficient | None = field(default=None, kw_only=True)

    def _restraint(self, x: Point, p: Case) -> Restraint:
        stiffness, strain = stiffness_of(self, x, p), as_vector(self._free_strain(x, p))
        stiffness, completion = without_stress_across(stiffness) if self.plane == "stress" else (stiffness, np.eye(6))
        return Restraint(as_tensor(stiffness @ strain), as_tensor(strain - completion @ strain) / (2 - np.eye(3)))

    def blocks(self, x: Point, p: Case, m: int) -> Blocks:
        """Return C_iajb, as block (a, b) with entries (i, j)."""
        stiffness = stiffness_of(self, x, p)
        if self.plane == "stress":
            stiffness, _ = without_stress_across(stiffness)
        return {
            (a + 1, b + 1): jnp.array([[stiffness[i, j] for j in VOIGT[:m, b]] for i in VOIGT[:m, a]])
            for a in range(m)
            for b in range(m)
        }

    def requirements(self, x: Point, p: Case, m: int) -> Requirements:
        stiffness = stiffness_of(self, x, p)
        return {
            "the stiffness must be symmetric": is_symmetric(stiffness),
            "the stiffness must be positive definite": is_positive_definite((stiffness + stiffness.T) / 2),
        }


def stiffness_of(term: AnisotropicElasticity, x: Point, p: Case) -> Float[Array, "6 6"]:
    """Return the stiffness of a material at a point."""
    return coefficient_value(term.stiffness, x, p, "The stiffness of AnisotropicElasticity", (6, 6))


def without_stress_across(stiffness: Float[Array, "6 6"]) -> tuple[Float[Array, "6 6"], Float[Array, "6 6"]]:
    """Return the stiffness in plane stress, and the matrix that takes a strain in the plane to the whole strain.

    Each strain k out of the plane is eliminated in turn, by its equation C_k . e = 0.
    """
    completion: Array = np.eye(6)
    for k in OUT_OF_PLANE:
        step = np.eye(6) - jnp.outer(np.eye(6)[k], stiffness[k] / stiffness[k, k])
        stiffness, completion = step.T @ stiffness @ step, completion @ step
    return stiffness, completion


def as_vector(strain: Float[Array, "3 3"]) -> Float[Array, " 6"]:
    """Return a strain in Voigt's notation, in which each shear counts twice."""
    return jnp.stack([strain[0, 0], strain[1, 1], strain[2, 2], 2 * strain[1, 2], 2 * strain[0, 2], 2 * strain[0, 1]])


def as_tensor(vector: Float[Array, " 6"]) -> Float[Array, "3 3"]:
    """Return the tensor of a stress in Voigt's notation."""
    return jnp.array([[vector[k] for k in row] for row in VOIGT])
