import ctypes
import importlib.machinery
import os
import re
import subprocess
import sys
import types

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support import mesh, need, poisson

import rfem_core as rfem
from rfem_backends import mumps_ldl, petsc_ksp
from rfem_backends.banded import workers
from rfem_core import testing
from rfem_core.adaptation.loss import mesh_loss
from rfem_core.equations.choice import equation_for
from rfem_core.objectives.choice import objective_for
from rfem_core.studies.sampling import draw_samples
from rfem_core.training.settings import Settings
from rfem_core.training.steps import StepOptions, training_block
from rfem_core.training.trainer import Trainer

GENERAL = ["scipy", "petsc", "mumps", "jax", "banded"]
SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("petsc", "mumps", "jax")]


@pytest.mark.parametrize("name", ["scipy", "banded", "tridiagonal", "multigrid", "cholesky", *SLOW])
def test_conformance(name):
    testing.check_backend(need(name), 1 if name == "tridiagonal" else 2)


def test_the_conformance_suite_can_fail():
    class Stale(rfem.HostBackend):
        name, inverse = "stale", None

        def solve(self, matrix, rhs):
            self.inverse = np.linalg.inv(matrix.toarray()) if self.inverse is None else self.inverse
            return self.inverse @ rhs

    with pytest.raises(rfem.SolverError, match="'stale'"):
        testing.check_backend(Stale(), 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", GENERAL)
def test_strong_grading_and_an_unstructured_pattern(name):
    axis = 0.5 + 0.5 * np.linspace(-1, 1, 25) ** 7
    graded = [rfem.solve("lshape", mesh=(axis, axis), backend=b).energy for b in (need(name), "scipy")]
    assert graded[0] == pytest.approx(graded[1], rel=1e-10)
    assert rfem.solve(poisson(mesh("fichera")), backend=name).energy == pytest.approx(-0.16438995205024, rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", GENERAL)
def test_adapt_and_train_agree_between_backends(name):
    adapted = rfem.adapt("lshape", 10, parameters={"sigma1": 2.34, "sigma2": 0.1}, backend=need(name))
    assert adapted.relative_error == pytest.approx(0.180655, rel=1e-3)
    models = [rfem.train("lshape", 6, steps=10, batch_size=4, backend=b) for b in (name, "auto")]
    assert models[0].history["train"] == pytest.approx(models[1].history["train"], rel=1e-6)
    elastic = [rfem.solve("bracket", 12, degree=2, backend=b).energy for b in (name, "auto")]
    assert elastic[0] == pytest.approx(elastic[1], rel=1e-9)


@pytest.mark.slow
@settings(max_examples=4)
@given(st.integers(1, 150), st.integers(0, 100))
def test_any_pattern(size, seed):
    rng = np.random.default_rng(seed)
    upper = sparse.triu(sparse.random_array((size, size), density=min(1, 4 / size), rng=rng), 1).tocoo()
    pattern = rfem.Pattern(
        np.append(range(size), upper.row), np.append(range(size), upper.col), rng.integers(3, size=(size, 2)) * 1.0
    )
    values, rhs = np.append(1 + (upper + upper.T).sum(0), -upper.data), rng.normal(size=size)
    expected = np.linalg.solve(pattern.matrix(values).toarray(), rhs)
    device, host = (rfem.get_backend(name).for_pattern(pattern) for name in ("jax", "banded"))
    assert jax.jit(lambda a, b: device.substitute(pattern, device.factor(pattern, a), b))(values, rhs) == pytest.approx(
        expected
    )
    assert host.factorize_batch(pattern, values[None])(rhs[None])[0] == pytest.approx(expected)


@pytest.mark.slow
def test_a_whole_training_block_lowers_for_cuda_without_a_callback():
    loss = mesh_loss(objective_for(equation_for("lshape", 10, 2, "jax")), "train", None, None, 0.1)
    samples = draw_samples(loss.minimised.form.parameters, 8, np.random.default_rng(0))
    trainer = Trainer(loss, samples, Settings(seed=0, recipe="default", batch_size=4, steps=10), None)
    state = trainer.start()
    block = training_block(loss, state.rule, trainer.unit, trainer.settings.weighting, trainer.optimizer, False)
    arguments = (None, state.layers, state.optimizer_state, trainer.minibatches(0), 1, StepOptions(1.0))
    exported = jax.export.export(block, platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    called = set(re.findall(r"custom_call @(\w+)", exported.mlir_module()))
    assert called and all(name.startswith("cu") for name in called), called


def test_petsc_options_pass_through_and_divergence_is_loud():
    weak = rfem.get_backend(need("petsc"), pc_type="none", ksp_max_it=2)
    with pytest.raises(rfem.SolverError, match="'petsc'.*DIVERGED_(MAX_IT|ITS) after 2"):
        rfem.solve("lshape", 8, backend=weak)
    with pytest.raises(rfem.SolverError, match="residual"):
        rfem.solve("lshape", 8, backend=rfem.get_backend("petsc", pc_type="jacobi", ksp_rtol=0.1))
    direct = rfem.get_backend("petsc", ksp_type="preonly", pc_type="cholesky")
    assert rfem.solve("lshape", 8, backend=direct).energy == pytest.approx(rfem.solve("lshape", 8).energy)


@pytest.mark.parametrize(("name", "kept"), [("mumps", "_context"), ("petsc", "_objects")])
def test_the_analysis_is_reused_for_one_pattern_only(name, kept):
    pattern = rfem.Pattern(np.arange(6), np.arange(6), np.zeros((6, 1)))
    backend, rhs, held = rfem.get_backend(need(name)).with_options().for_pattern(pattern), np.arange(6.0), []
    for diagonal, offset in ((4.0, 1), (3.0, 1), (3.0, 2)):
        matrix = sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-offset, 0, offset], shape=(6, 6), format="csr")
        assert matrix @ backend.solve(matrix, rhs) == pytest.approx(rhs, abs=1e-8)
        held.append(getattr(backend, kept))
    assert held[0] is held[1] is not held[2]


def test_options_are_checked():
    with pytest.raises(rfem.RfemError, match="Did you mean 'ordering'"):
        rfem.get_backend("scipy", order="COLAMD")
    with pytest.raises(rfem.SolverError, match="not tridiagonal"):
        rfem.solve("lshape", 8, backend="tridiagonal")


def test_optional_libraries_load_only_when_used():
    code = "import sys, rfem_core as r; r.solve('lshape', 4); assert not {'petsc4py.PETSc', 'mumps'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="reads the resident size from /proc")
@pytest.mark.parametrize("name", GENERAL)
def test_memory_is_flat_over_ten_thousand_solves(name):
    def energy(sigma):
        return rfem.solve("lshape", 8, parameters={"sigma1": sigma}, backend=need(name)).energy

    compiled = jax.jit(energy)

    def megabytes_after(count):
        for i, sigma in enumerate(np.linspace(1, 2, count)):
            float(compiled(sigma) if i % 10 else energy(sigma))
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6

    before = megabytes_after(500)
    assert megabytes_after(10_000) - before < 10


def test_another_package_called_mumps_is_passed_over(monkeypatch):
    stand_in = types.ModuleType("mumps")
    stand_in.__spec__ = importlib.machinery.ModuleSpec("mumps", None)
    monkeypatch.setitem(sys.modules, "mumps", stand_in)
    assert "PyMUMPS" in rfem.get_backend("mumps").with_options().missing()


def test_an_ordering_that_mumps_lacks_is_refused(monkeypatch):
    backend = rfem.get_backend(need("mumps"), ordering="metis")
    monkeypatch.setattr("mumps.possible_orderings", lambda: ["amd", "auto"])
    with pytest.raises(rfem.SolverError, match="lacks the ordering 'metis'"):
        rfem.solve("lshape", 8, backend=backend)


def test_a_misspelt_petsc_option_is_named():
    with pytest.warns(rfem.RfemWarning, match=r"did not use the options \['ksp_rtoll'\]"):
        rfem.solve("lshape", 8, backend=rfem.get_backend(need("petsc"), ksp_rtoll=1e-3, ksp_max_it=500))


def test_the_jax_backend_refuses_what_would_not_fit(monkeypatch):
    monkeypatch.setattr("rfem_backends.multifrontal.device.MAX_MEMORY_SHARE", 1e-9)
    with pytest.raises(rfem.RfemError, match="past the limit.*use 'mumps' or 'petsc'"):
        rfem.solve("lshape", 14, backend="jax")


def test_the_native_tridiagonal_kernel_agrees_with_the_scans(monkeypatch):
    expected = rfem.solve("boundary-layer", 9, backend="scipy").values
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def values(eps):
        return rfem.solve("boundary-layer", 9, parameters={"eps": eps}, backend="tridiagonal").values

    eps = rfem.get_problem("boundary-layer").parameters["eps"].default
    assert "tridiagonal_solve" in str(jax.make_jaxpr(values)(eps))
    assert jax.jit(values)(eps) == pytest.approx(expected)


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")
def test_workers_share_out_all_the_cores():
    held = {}
    with workers.one_blas_thread():
        workers.run_on_workers(lambda worker: held.update({worker: os.sched_getaffinity(0)}), 1)
    assert held == {0: os.sched_getaffinity(0)}


def test_a_mumps_that_knows_mpi_keeps_each_solve_in_its_own_process(monkeypatch):
    """Stand-ins for python-mumps 0.0.6 and mpi4py, whose default is all processes."""
    mumps, mpi4py = types.ModuleType("mumps"), types.ModuleType("mpi4py")
    mumps.Context = lambda comm="world": comm
    mpi4py.MPI = types.SimpleNamespace(COMM_SELF="self")
    mpi4py.__spec__ = importlib.machinery.ModuleSpec("mpi4py", None)
    monkeypatch.setitem(sys.modules, "mumps", mumps)
    monkeypatch.setitem(sys.modules, "mpi4py", mpi4py)
    assert mumps_ldl._single_process_context() == "self"


def test_petsc_tells_mpi_that_other_threads_may_call_it():
    rfem.solve("lshape", 4, backend=need("petsc"))
    level = ctypes.c_int()
    ctypes.CDLL(sys.modules["petsc4py.PETSc"].__file__).MPI_Query_thread(ctypes.byref(level))
    assert level.value >= petsc_ksp.MPI_THREAD_SERIALIZED
