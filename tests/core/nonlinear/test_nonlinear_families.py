"""`train` and `reduce` for nonlinear and chained problems."""

import closed_forms as known
import nonlinear_parts as parts
import numpy as np
import pytest
from manufactured import checks
from manufactured.laws import with_law

import rfem_core as rfem

pytestmark = pytest.mark.slow


def test_a_trained_model_beats_the_uniform_mesh_and_opens_again(tmp_path):
    problem = parts.kirchhoff()[0].replace(
        parameters={"end": rfem.Parameter(3, 30)},
        dirichlet={"xmin": 0.0, "xmax": lambda x, p: p["end"]},
        exact_solution=lambda x, p: (1 + (2 + p["end"]) * p["end"] * x[0]) ** 0.5 - 1,
    )
    model, case = rfem.train(problem, 8, degree=2), {"end": 10.0}
    assert model.solve(case).relative_error < rfem.solve(problem, 8, degree=2, parameters=case).relative_error / 4
    model.save(tmp_path / "bar.rfem")
    assert rfem.load(tmp_path / "bar.rfem", problem).solve(case)([[0.5]]) == model.solve(case)([[0.5]])
    other = problem.replace(terms=[rfem.Residual(lambda u, v, x, p: (1 + 2 * u.value) * u.grad @ v.grad)])
    with pytest.raises(rfem.RfemError, match="Residual"):
        rfem.load(tmp_path / "bar.rfem", other)


def test_a_saved_chain_refuses_another_field(tmp_path):
    tube = parts.hot_tube()
    rfem.train(tube, (4, 1), degree=2, steps=20).save(tmp_path / "tube.rfem")
    case = {"rise": 100.0, "h": 1000.0}
    hoop = rfem.load(tmp_path / "tube.rfem", tube).solve(case).outputs["hoop"]
    assert hoop == pytest.approx(parts.tube_hoop_stress(case), rel=5e-2)
    heat = tube.fields["T"]
    with pytest.raises(rfem.RfemError, match="'T'"):
        rfem.load(tmp_path / "tube.rfem", tube.replace(fields={"T": heat.replace(dirichlet={"xmin": 400.0})}))


def test_a_reduced_chain_in_ten_thousand_cases():
    model = rfem.reduce(parts.hot_tube(), goal="hoop", tolerance=1e-3)
    cases = known.random_cases(model.parameters, 10_000)
    np.testing.assert_allclose(model.solve_many(cases).outputs["hoop"], parts.tube_hoop_stress(cases), rtol=1e-3)


@pytest.mark.parametrize(("family", "elements"), [(parts.grepl, 12), (parts.radiator, (24, 3))])
def test_a_reduced_nonlinear_family_against_accurate_solves(family, elements):
    problem = family()
    model = rfem.reduce(problem, goal=list(problem.outputs), tolerance=1e-3)
    cases = known.random_cases(problem.parameters, 30)
    sweep, accurate = model.solve_many(cases), rfem.solve_many(problem, cases, elements=elements, degree=5)
    assert not sweep.flagged.any()
    for name in problem.outputs:
        np.testing.assert_allclose(sweep.outputs[name], accurate.outputs[name], rtol=1e-3)


def test_a_reduced_manufactured_problem():
    assert checks.reduced(with_law(0), np.random.default_rng(0)) <= 1
