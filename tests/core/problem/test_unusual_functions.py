"""Whatever function `solve` takes, `adapt` and the derivatives take too."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rfem_core as rfem


def by_heron(t):
    return jax.lax.while_loop(lambda root: jnp.abs(root**2 - t) > 1e-14 * t, lambda root: (root + t / root) / 2, 1.0)


def by_numpy(t):
    return jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((), float), t, vmap_method="expand_dims")


def bar(k, source=1.0):
    return rfem.Problem(
        domain=rfem.Box(x=(-1, 0, 1)),
        parameters={"a": rfem.Parameter(1.5, 3)},
        terms=[rfem.Diffusion(k), rfem.Source(source)],
        dirichlet={"boundary": 0.0},
    )


def root_of(sqrt):
    return bar(lambda x, p: sqrt(p["a"] + x[0]))


ALIKE = {
    "while_loop": (root_of(by_heron), root_of(jnp.sqrt)),
    "pure_callback": (root_of(by_numpy), root_of(jnp.sqrt)),
    "dot of booleans": (
        bar(lambda x, p: 2 + x[0] + (x > 0) @ (x < 2)),
        bar(lambda x, p: 2 + x[0] + jnp.where(x[0] > 0, 1.0, 0.0)),
    ),
    "masked root": (
        bar(1.0, lambda x, p: (x[0] > 0) * jnp.sqrt(x[0])),
        bar(1.0, lambda x, p: jnp.sqrt(jnp.maximum(x[0], 0))),
    ),
}


@pytest.mark.parametrize("name", ALIKE)
def test_adapt_finds_the_mesh_of_the_plain_formula(name):
    unusual, plain = (rfem.adapt(problem, 6) for problem in ALIKE[name])
    assert unusual.energy == pytest.approx(plain.energy, rel=1e-6)
    assert unusual.energy < rfem.solve(ALIKE[name][0], 6).energy


def test_derivatives_in_a_parameter():
    def slope(sqrt):
        problem = root_of(sqrt)
        return float(jax.jit(jax.grad(lambda a: rfem.solve(problem, 4, parameters={"a": a}).energy))(2.0))

    assert slope(by_heron) == pytest.approx(slope(jnp.sqrt), rel=1e-9)
    with pytest.raises(rfem.RfemError, match="cannot differentiate.*custom_jvp"):
        slope(by_numpy)


@pytest.mark.slow
@pytest.mark.parametrize("sqrt", [by_heron, by_numpy])
def test_training(sqrt):
    unusual, plain = (rfem.train(root_of(root), 6, steps=20, samples=8) for root in (sqrt, jnp.sqrt))
    assert unusual.mesh().points == pytest.approx(plain.mesh().points, abs=1e-3)


def test_an_optimiser_that_is_no_gradient_transformation():
    best = rfem.adapt("boundary-layer", 8, optimizer=optax.MultiSteps(optax.adam(0.05), 2), steps=100)
    assert best.relative_error < rfem.solve("boundary-layer", 8).relative_error / 2
