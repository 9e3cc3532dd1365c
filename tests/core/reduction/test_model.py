"""What a reduced model does, and how it treats rows that it cannot be trusted with."""

import contextlib
import copy
import json
import pickle
import signal
import zipfile

import closed_forms as known
import jax
import numpy as np
import pytest

import rfem_core as rfem
from rfem_core.cli.main import main
from rfem_core.reduction.offline.basis.snapshots import Snapshots
from rfem_core.reduction.offline.rounds import Rounds

PROBLEM, EXACT = known.fin()
CASE = {"m": 7.0, "q": 1.3}


def test_a_solution_is_a_finite_element_function_with_the_outputs_of_its_row(rod):
    solution, sweep = rod.solve(CASE), rod.solve_many({"m": [7.0], "q": 1.3}, points=[[0.1]])
    exact = 1.3 / 49 * (1 - np.cosh(7 * 0.4) / np.cosh(7 / 2))
    assert solution([[0.1]])[0] == pytest.approx(exact, rel=3e-3)
    assert sweep.values[0, 0] == pytest.approx(solution([[0.1]])[0], rel=1e-12)
    assert sweep.energy[0] == pytest.approx(solution.energy, rel=1e-6)
    assert dict(solution.outputs) == pytest.approx({name: row[0] for name, row in sweep.outputs.items()})
    assert abs(solution.outputs["mean"] / EXACT(**CASE)["mean"] - 1) < 2 * solution.estimate_error("mean") < 2e-3


def test_outputs_are_a_smooth_jax_function(rod):
    def mean(m):
        return rod.outputs({"m": m, "q": 1.3})["mean"]

    values = np.array([2.0, 7.0, 20.0])
    assert jax.vmap(mean)(values) == pytest.approx(rod.solve_many({"m": values, "q": 1.3}).outputs["mean"], rel=1e-10)
    slope = (EXACT(7.001, 1.3)["mean"] - EXACT(6.999, 1.3)["mean"]) / 0.002
    assert jax.jit(jax.grad(mean))(7.0) == pytest.approx(slope, rel=2e-3)


def test_a_row_outside_the_range_is_flagged_and_solved_in_full(rod):
    with pytest.warns(rfem.RfemWarning, match="1 outside the range. They were solved in full"):
        sweep = rod.solve_many({"m": [5.0, 45.0], "q": 1.0})
    assert sweep.to_dict()["flagged"].tolist() == [False, True]
    with pytest.warns(rfem.RfemWarning, match="solved in full"):
        assert sweep.outputs["mean"][1] == pytest.approx(rod.solve({"m": 45.0, "q": 1.0}).outputs["mean"], rel=1e-10)
    assert sweep.outputs["mean"][1] == pytest.approx(EXACT(45.0, 1.0)["mean"], rel=1e-3)


def test_a_row_with_an_indefinite_matrix_is_flagged(tmp_path):
    problem = known.wall()[0]
    problem = problem.replace(parameters=problem.parameters | {"k": rfem.Parameter(0.1, 10)})
    rfem.reduce(problem, tolerance=1e-2).save(tmp_path / "wall.rfem")
    with pytest.warns(rfem.RfemWarning, match="not solvable by the reduced model|1 case is flagged"):
        sweep = rfem.load(tmp_path / "wall.rfem").solve_many({"joint": 0.5, "hot": 360.0, "k": [1.0, -30.0]})
    assert sweep.flagged.tolist() == np.isnan(sweep.outputs["flow"]).tolist() == [False, True]


def test_a_row_that_is_unlike_the_samples_is_flagged_even_after_loading(tmp_path):
    table = {"m": np.linspace(1, 3, 200), "q": np.linspace(1, 2, 200)}
    rfem.reduce(PROBLEM, tolerance=1e-3, goal="mean", samples=table).save(tmp_path / "rod.rfem")
    cases = {"m": np.array([2.0, 20.0, 1.1]), "q": np.array([1.5, 1.5, 1.9])}
    with pytest.warns(rfem.RfemWarning, match="2 unlike the samples"):
        sweep = rfem.load(tmp_path / "rod.rfem", PROBLEM).solve_many(cases)
    assert sweep.flagged.tolist() == [False, True, True]


def test_a_range_that_holds_a_resonance_warns():
    terms = [rfem.Diffusion(1.0), rfem.Helmholtz(lambda x, p: p["k"]), rfem.Source(1.0)]
    problem = rfem.Problem(domain=known.LINE, parameters={"k": rfem.Parameter(1, 5)}, terms=terms, dirichlet=known.HELD)
    with pytest.warns(rfem.RfemWarning, match="hold a resonance"), contextlib.suppress(rfem.ToleranceError):
        rfem.reduce(problem, tolerance=1e-2)


def test_an_interface_that_moves_through_the_cells_is_refused():
    terms = [rfem.Diffusion(lambda x, p: jax.numpy.where(x[0] < p["s"], 1.0, 5.0)), rfem.Source(1.0)]
    parameters = {"s": rfem.Parameter(0.2, 0.8)}
    with pytest.raises(rfem.RfemError, match="'s' moves a jump"):
        rfem.reduce(PROBLEM.replace(parameters=parameters, terms=terms), tolerance=1e-2)


def test_an_interrupt_after_the_first_round_gives_that_model(monkeypatch):
    def interrupted(self, result):
        signal.raise_signal(signal.SIGINT)
        return list(result.checked)  # as if all were missed, so that another round follows

    monkeypatch.setattr(Rounds, "_missed_rows", interrupted)
    with pytest.warns(rfem.RfemWarning, match="the best model so far"):
        model = rfem.reduce(PROBLEM, tolerance=1e-3, goal="mean")
    assert model.settings["interrupted"]
    assert model.solve_many(CASE).outputs["mean"] == pytest.approx(EXACT(**CASE)["mean"], rel=1e-2)


def test_the_evaluation_splits_the_error(rod):
    result = rod.evaluate()
    errors = result["errors"]
    assert max(errors["mesh"], errors["basis"]) <= errors["total"] + errors["points"] and errors["total"] <= 1e-3
    assert result["size"] == rod.size < result["dofs"]
    assert "basis" in repr(rod) and "µs" in rod._repr_html_()


def test_copies_give_the_same_rows(rod):
    for other in (copy.deepcopy(rod), pickle.loads(pickle.dumps(rod))):
        assert other.solve_many(CASE).outputs["peak"] == rod.solve_many(CASE).outputs["peak"]


def test_a_saved_model_gives_its_outputs_without_its_problem(rod, tmp_path):
    rod.save(tmp_path / "rod.rfem")
    alone, cases = rfem.load(tmp_path / "rod.rfem"), known.random_cases(rod.parameters, 20)
    assert alone.problem is None and alone.evaluate() == rod.evaluate()
    for name, column in rod.solve_many(cases, estimate=True).to_dict().items():
        np.testing.assert_allclose(alone.solve_many(cases, estimate=True).to_dict()[name], column, rtol=1e-9)
    with pytest.raises(rfem.RfemError, match="needs the problem"):
        alone.solve()
    with pytest.warns(rfem.RfemWarning, match="may be wrong"):
        alone.solve_many({"m": [50.0]})
    alone.save(tmp_path / "again.rfem")
    assert rfem.load(tmp_path / "again.rfem", PROBLEM).solve(CASE).energy == pytest.approx(rod.solve(CASE).energy)
    other = PROBLEM.replace(outputs={**PROBLEM.outputs, "mean": rfem.Mean(lambda u, x, p: 2 * u.value)})
    with pytest.raises(rfem.RfemError, match="mean"):
        rfem.load(tmp_path / "rod.rfem", other)


@pytest.mark.parametrize("member", ["program/columns", "program/sizes", "program/operations", "trial", "mesh_errors"])
def test_a_damaged_file_is_refused(rod, tmp_path, member):
    rod.save(tmp_path / "rod.rfem")
    with zipfile.ZipFile(tmp_path / "rod.rfem") as old, zipfile.ZipFile(tmp_path / "bad.rfem", "w") as new:
        for name in old.namelist():
            with old.open(name) as source, new.open(name, "w") as target:
                if name == f"{member}.npy":
                    np.save(target, np.load(source)[:-1])
                else:
                    target.write(source.read())
    with pytest.raises(rfem.RfemError, match="damaged"):
        rfem.load(tmp_path / "bad.rfem")


def test_an_interrupted_run_resumes_to_the_same_model(rod, tmp_path, monkeypatch):
    arguments = {"tolerance": 1e-3, "goal": list(PROBLEM.outputs), "checkpoint": tmp_path / "run.ckpt"}
    solved, rows = Snapshots._solved, []

    def counted(self, row):
        rows.append(row)
        if len(rows) == 3:
            signal.raise_signal(signal.SIGTERM)
        return solved(self, row)

    monkeypatch.setattr(Snapshots, "_solved", counted)
    with pytest.raises(KeyboardInterrupt), pytest.warns(rfem.RfemWarning, match="run.ckpt holds the work so far"):
        rfem.reduce(PROBLEM, **arguments)
    with pytest.raises(rfem.RfemError, match="unfinished"):
        rfem.reduce(PROBLEM, **arguments)
    with pytest.raises(rfem.RfemError, match="tolerance was 0.001"):
        rfem.reduce(PROBLEM, **arguments | {"tolerance": 1e-2}, resume=True)
    resumed = rfem.reduce(PROBLEM, **arguments, resume=True)
    assert len(rows) == len(set(rows))
    assert resumed.solve_many(CASE).energy == pytest.approx(rod.solve_many(CASE).energy, rel=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": 1e-2, "goal": "maen"}, "Did you mean 'mean'"),
        ({"tolerance": 1e-2, "samples": 5}, "samples"),
        ({"tolerance": 1e-2, "samples": {"m": [1, 2], "q": [1, 2]}}, "at least 64"),
        ({"tolerance": 1e-2, "resume": True}, "checkpoint"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(rfem.RfemError, match=message):
        rfem.reduce(PROBLEM, **arguments)


def test_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def command(text, status=0):
        with pytest.raises(SystemExit) as ended:
            main(text.split())
        output = capsys.readouterr()
        assert ended.value.code == status, output.err
        return output.err if status else output.out

    (tmp_path / "rod.py").write_text("import closed_forms\nrod = closed_forms.fin()[0]\n")
    (tmp_path / "in.csv").write_text("m,q\n7,1.3\n2,1\n")
    made = json.loads(command("reduce rod.py --tolerance 1e-3 --goal mean --out rod.rfem --plot rod.png --json"))
    assert made["errors"]["total"] <= 1e-3 and (tmp_path / "rod.png").exists()
    rows = json.loads(command("solve rod.rfem --parameters in.csv --estimate --json"))
    [row] = json.loads(command("solve rod.rfem --set m=7 --set q=1.3 --json"))
    one = json.loads(command("solve rod.rfem --problem rod.py --set m=7 --set q=1.3 --point 0.5 --json"))
    means = [rows[0]["mean"], row["mean"], one["outputs"]["mean"]]
    assert means == pytest.approx([EXACT(**CASE)["mean"]] * 3, rel=1e-3)
    assert "needs the problem" in command("solve rod.rfem --point 0.5", 2)
    assert "already" in command("reduce rod.rfem --tolerance 1e-2", 2)
    assert "ReducedModel" in command("adapt rod.py --elements 4 --start rod.rfem", 2)
    command("export rod.rfem --out rod.c")
    assert "int rod_outputs(" in (tmp_path / "rod.c").read_text()
