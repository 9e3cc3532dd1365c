"""A problem has one meaning, fixed when it is first used."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfem_core as rfem

ROD = rfem.Box(x=(0, 1))


def rod(*terms, **more):
    """With -k u'' = f and both ends at zero, the middle is at f / (8 k)."""
    return rfem.Problem(domain=ROD, terms=terms, dirichlet={"boundary": 0.0}, **more)


def middle(problem, elements=2, **options):
    return rfem.solve(problem, elements, **options)([0.5])[0]


def test_a_term_counts_as_often_as_it_is_listed():
    source = rfem.Source(1.0)
    assert middle(rod(rfem.Diffusion(1.0), source, source)) == pytest.approx(2 / 8)


def test_a_closure_keeps_its_first_value_at_every_size_and_under_jit():
    conductivity = [1.0]
    problem = rod(rfem.Diffusion(lambda x, p: conductivity[0]), rfem.Source(1.0))
    assert middle(problem) == pytest.approx(1 / 8)
    conductivity[0] = 2.0
    with pytest.warns(rfem.RfemWarning, match="keeps their first values"):
        assert middle(problem, 4) == pytest.approx(1 / 8)
        assert jax.jit(lambda: middle(problem, 6))() == pytest.approx(1 / 8)
    assert middle(problem.replace()) == pytest.approx(1 / 16)


def test_a_changed_term_is_refused_by_the_old_problem_and_serves_a_new_one():
    diffusion = rfem.Diffusion(1.0)
    problem = rod(diffusion, rfem.Source(1.0))
    middle(problem)
    diffusion.k = 2.0
    with pytest.raises(rfem.RfemError, match="`k` of the term Diffusion has changed.*new Problem"):
        middle(problem)
    assert middle(problem.replace()) == pytest.approx(1 / 16)


@pytest.mark.parametrize(
    "make",
    [
        lambda c: lambda x, p: c + 0 * x[0],
        lambda c: lambda x, p: jnp.array([c, 7.0])[0] + 0 * x[0],
        lambda c: lambda x, p: jax.jit(lambda y: c * jnp.ones_like(y))(x[0]),
        lambda c: lambda x, p: jnp.interp(x[0], np.array([0.0, 1.0]), np.array([c, c])),
        lambda c: lambda x, p: jax.lax.cond(x[0] < 2, lambda: c, lambda: 0.0),
        lambda c: lambda x, p: jax.jit(lambda y: jnp.interp(y, np.array([0.0, 1.0]), np.array([c, c])))(x[0]),
        lambda c: lambda x, p: p["one" if c == 1 else "three"] + 0 * x[0],
    ],
)
def test_formulas_that_differ_only_in_a_number_do_not_share_their_values(make):
    parameters = {"one": rfem.Parameter(0, 2), "three": rfem.Parameter(2, 4)}
    for c in (1.0, 3.0):
        assert middle(rod(rfem.Diffusion(1.0), rfem.Source(make(c)), parameters=parameters)) == pytest.approx(c / 8)


def test_a_compiled_solve_admits_what_a_plain_one_does():
    reaction = rfem.Reaction(lambda x, p: p["c"] * x[0])
    problem = rod(rfem.Diffusion(1.0), reaction, rfem.Source(1.0), parameters={"c": rfem.Parameter(0, 1)})
    energies = jax.vmap(lambda c: rfem.solve(problem, 4, parameters={"c": c}).energy)(np.array([0.5, -0.1]))
    assert np.isnan(energies).tolist() == [False, True]
    with pytest.raises(rfem.RfemError, match="must be positive or zero"):
        rfem.solve(problem, 4, parameters={"c": -0.1})
