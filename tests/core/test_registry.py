import subprocess
import sys
import textwrap
import types

import numpy as np
import pytest
from support import poisson

import rfem_core as rfem


class Dense(rfem.HostBackend):
    name = "dense-for-test"

    def solve(self, matrix, rhs):
        return np.linalg.solve(matrix.toarray(), rhs)


def test_registering_at_run_time(own_registry):
    rfem.register(Dense())
    rfem.register(poisson(rfem.Box(x=(0, 1)), name="rod"))
    solution = rfem.solve("rod", 2, backend="dense-for-test")
    assert (solution.backend, solution.values[1]) == ("dense-for-test", pytest.approx(1 / 8))
    with pytest.raises(rfem.RfemError, match="Duplicate backend name"):
        rfem.register(Dense())
    rfem.register(newer := Dense(), replace=True)
    assert rfem.backends()["dense-for-test"] is newer
    with pytest.raises(rfem.RfemError, match="Cannot register"):
        rfem.register(Dense)


def test_an_assembler_from_a_plugin_takes_over(own_registry):
    class Doubled(rfem.Assembler.registered("tensor")):
        name = "doubled"

        def vertex_values(self, mesh, u):
            return 2 * super().vertex_values(mesh, u)

    rfem.register(types.SimpleNamespace(rfem_assemblers=rfem.hookimpl(lambda: [Doubled])))
    assert rfem.solve(poisson(rfem.Box(x=(0, 1))), 2).values[1] == pytest.approx(1 / 4)


def test_faulty_plugins_are_named_and_all_else_works(tmp_path):
    hook = "import rfem_core as rfem\n@rfem.hookimpl\ndef {}():\n    return [{}]\n"
    modules = {
        "broken": "import no_such_library",
        "misspelt": hook.format("rfem_backend", ""),
        "twin": hook.format("rfem_problems", "rfem.Problem(name='lshape', domain=rfem.Box((0, 1)), terms=[])"),
        "zsound": hook.format("rfem_problems", "rfem.Problem(name='extra', domain=rfem.Box((0, 1)), terms=[])"),
    }
    for name, source in modules.items():
        (tmp_path / f"{name}.py").write_text(source)
    (info := tmp_path / "faulty-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: faulty\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[rfem]\n" + "".join(f"{name} = {name}\n" for name in modules))
    code = "import rfem_core as r; print(r.get_problem('lshape').dimension, 'extra' in r.problems())"
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.split() == ["2", "True"]
    for report in ("'broken'", "no_such_library", "Did you mean 'rfem_backends'", "Duplicate problem name 'lshape'"):
        assert report in result.stderr


def test_importing_is_light_and_gives_float64():
    code = """
        import sys, rfem_core.cli.main
        assert not {"jax", "scipy", "numpy"} & set(sys.modules)
        import jax.numpy as jnp
        assert jnp.ones(1).dtype == "float64"
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(code)], check=True)


def test_a_plain_solve_imports_no_library_that_it_does_not_need():
    code = """
        import sys, rfem_core as rfem
        rfem.solve("lshape", 4).estimate_error()
        assert not {"scipy.optimize", "scipy.spatial", "matplotlib"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(code)], check=True)


def test_a_newer_built_in_gives_way_to_one_item_of_its_name(own_registry):
    own = rfem.get_problem("lshape").replace(name="spot")
    rfem.register(own)
    assert rfem.get_problem("spot") is own
    with pytest.raises(rfem.RfemError, match="Duplicate problem name 'spot'"):
        rfem.register(own.replace(description="another"))
