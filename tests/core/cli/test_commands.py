import csv
import json
import os
import subprocess
import sys

import meshio
import numpy as np
import pytest
from support import layer_model, run

from rfem_core.cli.main import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    layer_model().save("layer.rfem")

    def call(text, status=0):
        with pytest.raises(SystemExit) as ended:
            main(text.split())
        output = capsys.readouterr()
        assert ended.value.code == status, output.err
        return output

    return call


def test_listings(command):
    assert "thermal-block" in command("problems").out
    assert {entry["name"] for entry in json.loads(command("backends --json").out)} >= {"scipy", "petsc", "mumps", "jax"}


def test_adapt(command, tmp_path):
    output = command(
        "adapt two-materials --elements 12 --set sigma=4.6e-4 --json --plot a.png --out a.vtu --backend scipy "
        "--backend-option ordering=NATURAL"
    )
    result = json.loads(output.out)
    assert (result["uniform"]["relative_error"], result["adapted"]["relative_error"]) == pytest.approx(
        (0.150461, 0.074775), rel=1e-3
    )
    assert result["backend"] == "scipy" and "adapt two-materials" in output.err
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG") and len(meshio.read("a.vtu").points) == 13


@pytest.mark.slow
def test_a_problem_from_a_file(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import rfem_core as rfem\nprint('noise')\n"
        "rod = rfem.get_problem('boundary-layer').replace(name='rod', exact_energy=None, exact_solution=None)\n"
    )
    assert (
        "Estimated relative error"
        in command("train mine.py:rod --elements 6 --steps 20 --samples 8 --out rod.rfem").out
    )
    assert "--problem" in command("solve rod.rfem", 2).err
    assert "Did you mean 'rod'" in command("solve rod.rfem --problem mine.py:rods", 2).err


def test_one_case(command):
    output = command("solve layer.rfem --set eps=0.11 --point 0.5 --json")
    result = json.loads(output.out)
    assert result["energy"] == layer_model().solve({"eps": 0.11}).energy
    assert result["outside_range"] and "Outside the trained range" in output.err
    assert result["values"] == layer_model().solve({"eps": 0.11})([0.5]).tolist()
    assert result["values"] == pytest.approx([1 - 1 / np.cosh(0.5 / 0.11)], rel=0.03)


def test_a_sweep(command, tmp_path):
    (tmp_path / "in.csv").write_bytes(
        "Study\r\n=Note;EPS;energy\r\n=cmd();0,01;1\r\n;;\r\nbad;-1;2\r\nStraße;0,5;3\r\n".encode("utf-16")
    )
    errors = command("solve layer.rfem --parameters in.csv --out out.csv --point 0.5 --estimate", 2).err
    assert "row 5" in errors and "eps must be positive" in errors
    header, *rows = csv.reader((tmp_path / "out.csv").read_text("utf-8").splitlines())
    assert header == ["eps", "energy", "u_1", "error_estimate", "outside_range", "'=Note", "input_energy"]
    assert [row[4:6] for row in rows] == [["0", "'=cmd()"], ["1", "bad"], ["1", "Straße"]]
    assert float(rows[0][1]) == pytest.approx(layer_model().solve().energy, rel=1e-12) and rows[1][1] == ""
    (tmp_path / "in.csv").write_text("eps\n0.01\n0.02\n")
    assert [row["eps"] for row in json.loads(command("solve layer.rfem --parameters in.csv --json").out)] == [
        0.01,
        0.02,
    ]
    assert len(command("solve layer.rfem --parameters in.csv").out.splitlines()) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("adapt lshap --elements 4", "Did you mean 'lshape'"),
        ("adapt lshape", "needs `elements`"),
        ("adapt lshape --elements four", "whole number"),
        ("adapt lshape --elements 4 --set sigma1", "NAME=VALUE"),
        ("adapt lshape --elements 4 --set sigma1=1,5", "needs a number"),
        ("adapt lshape --elements 4 --out u.txt", "must end in .vtu or .msh"),
        ("adapt absent.py:x --elements 4", "Cannot find"),
        ("train lshape --elements 4 --steps 99999999 --out absent/model.rfem", "Cannot write"),
        ("train lshape --elements 4 --steps 99999999 --out .", "folder"),
        ("train lshape --elements 4 --resume", "needs the `checkpoint`"),
        ("solve absent.rfem", "Cannot read"),
        ("solve layer.rfem --parameters a.csv --out a.csv", "overwrite"),
        ("solve layer.rfem --point 1,2", "needs 1 coordinates"),
    ],
)
def test_a_mistake_gives_one_message(command, text, message):
    output = command(text, 2)
    assert message in output.err and not output.out


def test_the_real_command():
    assert "train" in run("--help").stdout
    result = run("adapt", "nothing", "--elements", 4)
    assert result.returncode == 2 and len(result.stderr.splitlines()) == 1


@pytest.mark.slow
def test_a_long_sweep_runs_in_flat_memory(tmp_path):
    layer_model().save(tmp_path / "layer.rfem")
    code = (
        "import atexit, re; from rfem_core.cli.main import main;"
        "atexit.register(lambda: print(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]));"
        "main('solve layer.rfem --parameters in.csv --out out.csv'.split())"
    )
    peaks = []
    for count in (10_000, 300_000):
        np.savetxt(tmp_path / "in.csv", np.geomspace(1e-4, 0.1, count), header="eps", comments="")
        peaks.append(int(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).split()[-1]))
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 300_001
    assert peaks[1] - peaks[0] < 30_000  # kB


@pytest.mark.slow
def test_a_sweep_survives_a_terminal_that_lacks_its_letters(command, tmp_path):
    (tmp_path / "in.csv").write_text("eps,σ\n0.01,σ1\n", encoding="utf-8")
    result = run("solve", "layer.rfem", "--parameters", "in.csv", env={**os.environ, "PYTHONIOENCODING": "cp1252"})
    assert result.returncode == 0 and "\\u03c31" in result.stdout, result.stderr


def test_outputs_are_printed_and_a_singular_one_is_named(command, tmp_path):
    (tmp_path / "corner.py").write_text(
        "import rfem_core as rfem\n"
        "outputs = {'mean': rfem.Mean(lambda u, x, p: u.value), 'peak': rfem.Maximum(lambda u, x, p: u.flux[0])}\n"
        "problem = rfem.get_problem('lshape').replace(outputs=outputs)\n"
    )
    text = command("adapt corner.py --elements 4 --steps 5 --goal mean --plot a.png --field flux_x").out
    assert [line.split()[2::2] for line in text.splitlines() if line.startswith("peak")] == [["singular", "singular"]]
    result = json.loads(command("adapt corner.py --goal mean --tolerance 1e-2 --json").out)["adapted"]
    assert result["outputs"]["mean"] == pytest.approx(2 * 0.00668986883 / 0.75, rel=1e-2)
    assert result["output_errors"]["mean"] < 1e-2 and result["singular"] == ["peak"]
    assert "The maximum 'peak' lies at (" in text and np.shape(result["places"]["peak"]) == (2,)
    assert "Did you mean 'mean'" in command("train corner.py --elements 4 --goal men", 2).err


def test_a_sweep_has_a_column_for_each_output(command, tmp_path):
    """The mean of 1 - cosh((x - 1/2) / eps) / cosh(1 / (2 eps))."""
    (tmp_path / "mean.py").write_text(
        "import rfem_core as rfem\n"
        "problem = rfem.get_problem('boundary-layer').replace(outputs={'energy': rfem.Mean(lambda u, x, p: u.value)})\n"
    )
    (tmp_path / "in.csv").write_text("eps\n0.01\n0.05\n")
    command("solve layer.rfem --problem mean.py --parameters in.csv --out out.csv")
    with open(tmp_path / "out.csv") as file:
        means = [float(row["output_energy"]) for row in csv.DictReader(file)]
    assert means == pytest.approx([1 - 2 * eps * np.tanh(0.5 / eps) for eps in (0.01, 0.05)], rel=2e-3)


ROD = """
import rfem_core as rfem
rod = rfem.Problem(
    domain=rfem.Box((0, 1)),
    parameters={"f": rfem.Parameter(0, 4, shape=2), "k": rfem.Parameter(1, 2, default=1)},
    terms=[rfem.Diffusion(lambda x, p: p["k"]), rfem.Source(lambda x, p: p["f"][0] + p["f"][1] * x[0])],
    dirichlet={"boundary": 0.0},
    outputs={"middle": rfem.AtPoint(lambda u, x, p: u.value, 0.5)},
)
"""


def test_a_problem_with_an_array_is_solved_without_a_model(command, tmp_path):
    (tmp_path / "rod.py").write_text(ROD)
    (tmp_path / "in.csv").write_text("f[1];f[0]\n0;1\n4;2,5\n")
    rows = json.loads(command("solve rod.py --elements 2 --degree 2 --parameters in.csv --set k=2 --json").out)
    assert [row["middle"] for row in rows] == pytest.approx([1 / 16, 2.5 / 16 + 4 / 32])
    assert list(rows[1].items())[:3] == [("f[0]", 2.5), ("f[1]", 4), ("k", 2)]
    for setting in ("f=1,2", "f[0]=1"):
        one = json.loads(command(f"solve rod.py --elements 2 --set {setting} --json --plot rod.png").out)
        assert (one["parameters"]["f"], one["outputs"]["middle"]) == ([1, 2], pytest.approx(1 / 8 + 2 / 16))
    (tmp_path / "in.csv").write_text("f[0],k\n1,1\n")
    assert "'f[1]' has no column" in command("solve rod.py --parameters in.csv", 2).err
    assert "needs 2 numbers" in command("solve rod.py --set f=1", 2).err
    assert "its own cells" in command("solve layer.rfem --degree 2", 2).err
