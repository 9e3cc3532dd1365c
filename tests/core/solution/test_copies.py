"""Problems, solutions and models survive copying and pickling after use, and are freed when they are dropped."""

import copy
import gc
import pickle
import weakref

import cloudpickle
import jax
import jax.numpy as jnp
import joblib
import numpy as np
import pytest
from support import triangulated_square

import rfem_core as rfem

SQUARE = rfem.Box((0, 1), (0, 1))
CASE = {"a": 1.3}
COPIES = {"deepcopy": copy.deepcopy, "cloudpickle": lambda item: pickle.loads(cloudpickle.dumps(item))}
SLOW = pytest.mark.slow


def heat(domain, *terms, **more):
    return rfem.Problem(
        domain=domain,
        parameters={"a": rfem.Parameter(1, 1.5)},
        terms=[rfem.Diffusion(lambda x, p: 1 + p["a"] * x[0]), *(terms or [rfem.Source(1.0)])],
        dirichlet={"xmin": 0.0},
        outputs={"mean": rfem.Mean(lambda u, x, p: u.value)},
        **more,
    )


def stretched(x, p):
    return x * jnp.array([p["a"], 1.0])


PROBLEMS = {
    "box": lambda: (heat(SQUARE), 4),
    "written form": lambda: (heat(SQUARE, rfem.Bilinear(lambda u, v, x, p: u.value * v.value), rfem.Source(1.0)), 3),
    "triangles": lambda: (heat(triangulated_square(3)), None),
    "flow": lambda: (heat(SQUARE, rfem.Advection((1.0, 0.0)), rfem.Source(1.0)), 3),
    "modes": lambda: (heat(SQUARE, rfem.Mass(1.0), modes=2), 3),
    "sheared box": lambda: (heat(SQUARE, shape=lambda x, p: x + (p["a"] - 1) * x[::-1] / 2), 3),
    "moving side": lambda: (heat(triangulated_square(3), shape={"xmax": stretched}), None),
}


def used_solution(name):
    problem, elements = PROBLEMS[name]()
    solution = rfem.solve(problem, elements, degree=2, parameters=CASE)
    solution.estimate_error("mean")
    return problem, elements, solution


def assert_same(solution, other):
    assert (other.energy, other.parameters, other.outputs) == (solution.energy, solution.parameters, solution.outputs)
    np.testing.assert_array_equal(other.mesh.points, solution.mesh.points)
    np.testing.assert_allclose(other.flux([0.6, 0.7]), solution.flux([0.6, 0.7]), rtol=1e-12)
    assert other.estimate_error("mean") == pytest.approx(solution.estimate_error("mean"), rel=1e-6)


@pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_used_problem_and_its_solution_are_copied(name, copied):
    problem, elements, solution = used_solution(name)
    assert_same(solution, rfem.solve(copied(problem), elements, degree=2, parameters=CASE))
    other = copied(solution)
    assert_same(solution, other)
    again = rfem.solve(other.problem, mesh=other.mesh, degree=2, parameters=CASE)
    assert again.energy == pytest.approx(solution.energy, rel=1e-12)


@pytest.mark.parametrize("name", ["triangles", "moving side"])
def test_a_solution_on_a_refined_mesh_is_copied(name):
    problem, _ = PROBLEMS[name]()
    solution = rfem.solve(problem, mesh=problem.domain.refined(), parameters=CASE)
    assert_same(solution, COPIES["cloudpickle"](solution))


def test_use_adds_nothing_to_a_pickle():
    problem, elements = PROBLEMS["triangles"]()
    before = len(cloudpickle.dumps(problem))
    rfem.adapt(problem, elements, goal="mean").estimate_error()
    assert len(cloudpickle.dumps(problem)) == before


@SLOW
@pytest.mark.parametrize(("name", "goal"), [("box", "mean"), ("moving side", None)])
def test_a_used_model_is_copied_and_freed(name, goal, tmp_path):
    problem, elements = PROBLEMS[name]()
    model = rfem.train(problem, elements, steps=8, samples=8, goal=goal)
    energies = model.solve_many({"a": [1.1, 1.4]}).energy
    for other in (copied(model) for copied in COPIES.values()):
        assert other.settings == model.settings
        assert_same(model.solve(CASE), other.solve(CASE))
    np.testing.assert_allclose(other.solve_many({"a": [1.1, 1.4]}).energy, energies, rtol=1e-12)
    other.save(tmp_path / "copy.rfem")
    np.testing.assert_array_equal(rfem.load(tmp_path / "copy.rfem", problem).mesh(CASE).points, model.mesh(CASE).points)

    references = [weakref.ref(item) for item in (problem, model, other, other.problem)]
    del problem, model, other
    gc.collect()
    assert not any(reference() for reference in references)


@SLOW
def test_joblib_sends_problems_and_models_out_and_brings_solutions_back():
    problem, elements, solution = used_solution("box")
    model = rfem.train(problem, elements, steps=8, samples=8)
    jobs = [joblib.delayed(rfem.solve)(problem, elements, degree=2, parameters=CASE), joblib.delayed(model.solve)(CASE)]
    solved, predicted = joblib.Parallel(n_jobs=2)(jobs)
    assert_same(solution, solved)
    assert_same(model.solve(CASE), predicted)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_and_its_solution_are_freed(name):
    problem, _, solution = used_solution(name)
    references = [weakref.ref(item) for item in (problem, solution, problem.terms[0])]
    del problem, solution
    gc.collect()
    assert not any(reference() for reference in references)


@SLOW
@pytest.mark.parametrize("name", ["written form", "flow", "modes"])
def test_a_problem_is_freed_after_a_gradient_and_an_adaptation(name):
    def used():
        problem, elements = PROBLEMS[name]()
        jax.grad(lambda a: rfem.solve(problem, elements, parameters={"a": a}).outputs["mean"])(1.2)
        rfem.adapt(problem, elements, goal="mean", steps=3)
        return weakref.ref(problem)

    reference = used()
    gc.collect()
    assert reference() is None


def test_plain_pickle_and_joblib_store_lambdas(tmp_path):
    def scaled(x, p):
        return x * p["a"] * len(problem.terms)

    problem = rfem.get_problem("lshape").replace(exact_energy=None)
    problem = problem.replace(parameters={**problem.parameters, "a": rfem.Parameter(1, 2)}, shape=scaled)
    for solution in (rfem.solve("lshape", 4), rfem.solve(problem, 4)):
        joblib.dump(solution, tmp_path / "solution")
        loaded = joblib.load(tmp_path / "solution")
        assert loaded.estimate_error() == solution.estimate_error()
        assert rfem.solve(copy.copy(loaded.problem), mesh=loaded.mesh).energy == solution.energy


def test_a_copy_never_mixes_a_solution_with_changed_data():
    k = [1.0]
    terms = [rfem.Diffusion(lambda x, p: k[0]), rfem.Source(1.0)]
    solution = rfem.solve(rfem.Problem(domain=rfem.Box(x=(0, 1)), terms=terms, dirichlet={"xmin": 0.0}), 4)
    k[0] = 2.0
    with pytest.raises(rfem.RfemError, match="cannot be copied.*have changed"):
        copy.deepcopy(solution)
    k[0] = 1.0
    assert copy.deepcopy(solution).flux([0.3]) == pytest.approx(-0.625)
