"""Finds where a map jumps. Its derivatives do not show that, so cells across a jump would keep their old size."""

from __future__ import annotations

from jaxtyping import Float

from rfem_core.mesh.shape import PointMap, ShapeTest, Values
from rfem_core.util import ops
from rfem_core.util.arrays import Array

# After so many halvings of a segment, even a root has changed by less than this share of the domain.
HALVINGS = 44
LEAST_JUMP = 1e-5

_TORN = "tears the domain near {}, where its function jumps. Make it continuous, with a ramp such as jnp.interp gives."


def continuity_test(f: PointMap, p: Values, ends: Float[Array, "2 d segments"]) -> ShapeTest:
    """Each segment is halved again and again, towards the half whose change the slope explains least."""
    ends, p = ops.stop_gradient((ends, dict(p)))

    def unexplained(a: Array, b: Array) -> Array:
        along = (f.slopes((a + b) / 2, p) * (b - a)[:, None]).sum(0)
        return ops.absolute(f(b, p) - f(a, p) - along).max(0)

    def halved(ends: Array) -> Array:
        a, middle, b = ends[0], ends.mean(0), ends[1]
        return ops.where(
            unexplained(a, middle) > unexplained(middle, b), ops.stack([a, middle]), ops.stack([middle, b])
        )

    images = f(ends[0], p)
    a, b = ops.repeated(halved, HALVINGS, ends + 0 * ops.namespace(images).nan_to_num(images))
    size = ops.absolute(f(ends[1], p) - images).max() + ops.absolute(images - images[:, :1]).max()
    # A chord may leave the domain, where the function need not be defined.
    return ShapeTest(~(ops.absolute(f(b, p) - f(a, p)).max(0) > LEAST_JUMP * size), a.T, _TORN)
