"""Exported models, in a real C compiler and in FMPy, against Python."""

import ctypes
import shutil
import subprocess

import closed_forms as known
import jax
import jax.numpy as jnp
import nonlinear_parts
import numpy as np
import pytest

import rfem_core as rfem

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
ODD_NAME = 'a */ "b" <c> & ??/ é\n'


def compiled(model, folder):
    model.export(folder / "part.c")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "part.c", "-o", "part.so", "-lm"], cwd=folder, check=True)
    function = ctypes.CDLL(str(folder / "part.so")).part_outputs

    def call(*parameters):
        outputs = (ctypes.c_double * len(model.outputs()))()
        return function((ctypes.c_double * len(parameters))(*parameters), outputs), list(outputs)

    return call


def assert_agrees(model, folder):
    cases, call = known.random_cases(model.parameters, 20), compiled(model, folder)
    statuses, outputs = zip(*(call(*row) for row in np.column_stack(list(cases.values()))))
    assert set(statuses) == {0}
    np.testing.assert_allclose(np.transpose(outputs), list(model.solve_many(cases).outputs.values()), rtol=1e-10)


def rod_with(conductivity, name="k"):
    terms = [rfem.Diffusion(lambda x, p: conductivity(p[name]) * (1 + x[0])), rfem.Reaction(1.0), rfem.Source(1.0)]
    parameters, outputs = {name: rfem.Parameter(1, 3)}, {name: known.MEAN}
    problem = rfem.Problem(
        name=name, domain=known.LINE, parameters=parameters, terms=terms, dirichlet=known.HELD, outputs=outputs
    )
    return rfem.reduce(problem, tolerance=1e-3)


def test_c_gives_the_outputs_and_a_status(rod, tmp_path):
    assert_agrees(rod, tmp_path)
    call = compiled(rod, tmp_path)
    assert [call(*row)[0] for row in ([30.0, 1.0], [31.0, 1.0], [np.nan, 1.0])] == [0, 1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("family", [known.wall, known.flow, known.drum, nonlinear_parts.bratu])
def test_c_has_each_kind_of_equation(family, tmp_path):
    assert_agrees(rfem.reduce(family()[0], tolerance=1e-2), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("family", [nonlinear_parts.radiator, nonlinear_parts.hot_tube])
def test_c_has_radiation_and_chains(family, tmp_path):
    assert_agrees(rfem.reduce(family(), tolerance=1e-2), tmp_path)


def test_a_table_and_an_odd_name_in_c_and_in_an_fmu(tmp_path):
    import fmpy
    from fmpy.validation import validate_fmu

    model = rod_with(lambda k: jnp.interp(k, np.array([1, 1.5, 2.2, 3]), np.array([1, 4, 2, 3.0])), ODD_NAME)
    assert_agrees(model, tmp_path)
    model.export(tmp_path / "part.fmu")
    assert validate_fmu(str(tmp_path / "part.fmu")) == []
    given, output = (variable.name for variable in fmpy.read_model_description(tmp_path / "part.fmu").modelVariables)
    assert given == ODD_NAME.replace("\n", "_")
    result = fmpy.simulate_fmu(tmp_path / "part.fmu", stop_time=1, output_interval=1, start_values={given: 1.7})
    assert result[output][-1] == pytest.approx(float(model.outputs({ODD_NAME: 1.7})[ODD_NAME]), rel=1e-10)


def test_a_function_that_cannot_be_exported_is_refused_by_name(tmp_path):
    with pytest.warns(rfem.RfemWarning, match="neither saved nor exported"):
        model = rod_with(lambda k: 2 + jax.scipy.special.digamma(k))
    exact = rfem.solve(model.problem, 16, degree=3, parameters={"k": 1.2}).outputs["k"]
    assert model.solve_many({"k": [1.2]}).outputs["k"][0] == pytest.approx(exact, rel=1e-4)
    with pytest.raises(rfem.RfemError, match="`digamma` in .*Diffusion"):
        model.export(tmp_path / "part.c")


@pytest.mark.parametrize(("name", "message"), [("my part.c", "names a function in C"), ("part.py", r"\.fmu")])
def test_a_bad_file_name_is_refused(rod, tmp_path, name, message):
    with pytest.raises(rfem.RfemError, match=message):
        rod.export(tmp_path / name)
