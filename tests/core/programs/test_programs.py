"""A program must give what its JAX function gives: in NumPy, in JAX, in C, and after it has been stored."""

import ctypes
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from rfem_core.programs.affine import Affine
from rfem_core.programs.builder import Builder
from rfem_core.programs.c_source import c_function
from rfem_core.programs.lowering import program_of
from rfem_core.programs.operations import ENTRYWISE
from rfem_core.programs.program import Program
from rfem_core.programs.running import BatchRunner, run_in_jax

TABLE = np.random.default_rng(0).normal(size=(5, 6))
KNOTS = np.array([-1.0, 0.0, 0.3, 0.35, 0.9, 2.0])
FUNCTIONS = {
    "network": lambda x: jnp.tanh(jnp.tanh(TABLE @ x) @ TABLE) * x.sum(),
    "matrices": lambda x: (x.reshape(2, 3) @ x.reshape(2, 3).T).ravel() / jnp.linalg.norm(x) ** 3,
    "rearranged": lambda x: jnp.pad(jnp.cumsum(x[::-1])[1::2], 1) * jnp.concatenate([x[:2], jnp.arange(3.0)]),
    "branches": lambda x: jnp.where(x > 0.5, jnp.sqrt(x - 0.5), jnp.clip(x, 0.1, 0.3)) + x.max() * jnp.sign(x - 0.2),
    "interpolated": lambda x: jnp.interp(x, KNOTS, TABLE[0]) + jnp.interp(KNOTS, KNOTS + x[0], x),
    "pixels": lambda x: (
        jnp.asarray(TABLE)[(5 * x[:3]).astype(int), (6 * x[3:]).astype(int)] + x[(6 * x[0]).astype(int)]
    ),
    "whole numbers": lambda x: (100 * x).astype(int) // 7 + (100 * x).astype(int) % 3 + jnp.round(10 * x),
    "loop": lambda x: jax.lax.scan(lambda s, t: (s * t + 1, s), x[0], x)[1] + jax.nn.softmax(x) + jax.nn.relu(x - 0.5),
}
CASES = np.random.default_rng(1).uniform(size=(20, 6))


def in_c(program, folder):
    (folder / "p.c").write_text(c_function(program) + "void call(const double *x, double *y) { run(x, y); }\n")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "-o", folder / "p.so", folder / "p.c", "-lm"], check=True)
    function = ctypes.CDLL(str(folder / "p.so")).call

    def call(x):
        y = np.empty(len(program.results))
        function(np.ascontiguousarray(x).ctypes, y.ctypes)
        return y

    return call


def assert_runs_alike(program, cases, expected, folder, then=np.asarray):
    stored = Program.from_arrays(program.arrays())
    compiled = in_c(stored, folder)
    in_jax = jax.jit(jax.vmap(lambda x: run_in_jax(stored, x)))(cases)
    for found in (BatchRunner(stored)(cases).T, in_jax, [compiled(x) for x in cases]):
        np.testing.assert_allclose(then(found), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function(name, tmp_path):
    program = program_of(FUNCTIONS[name], 6)
    assert not program.calls
    assert_runs_alike(program, CASES, jax.jit(jax.vmap(FUNCTIONS[name]))(CASES), tmp_path)


def test_every_entrywise_operation(tmp_path):
    builder = Builder(6)
    shifted = builder.inputs + Affine.constant([0, 0, 0, 1, 1, 1])
    rows = {name: 3 * (name == "acosh") + np.arange(each.operand_count) for name, each in ENTRYWISE.items()}
    program = builder.program(*(builder.applied(name, *(shifted[[i]] for i in rows[name])) for name in ENTRYWISE))
    x = CASES + [0, 0, 0, 1, 1, 1]
    expected = [ENTRYWISE[name].in_jax(*x.T[rows[name]]) for name in ENTRYWISE]
    assert_runs_alike(program, CASES, np.transpose(expected), tmp_path)


def test_the_dense_operations_agree_with_lapack(tmp_path):
    builder, upper = Builder(6), np.triu_indices(3)
    x = builder.inputs
    stiffness, mass = x + Affine.constant(3 * np.eye(3)[upper]), Affine.constant(np.diag([1.0, 2.0, 0.0])[upper])
    program = builder.program(
        builder.step("cholesky_solve", 3, stiffness, x[:3]),
        builder.step("lu_solve", 2, x[:4], x[4:]),
        builder.step("quadratic_form", 1, stiffness, x[:3]),
        builder.step("lowest_modes", 8, stiffness, mass),
    )

    def expected(x):
        k = np.zeros((3, 3))
        k[upper] = x
        k = k + np.triu(k, 1).T + 3 * np.eye(3)
        inverses, modes = scipy.linalg.eigh(np.diag([1.0, 2.0, 0.0]), k)
        solved = [np.linalg.solve(k, x[:3]), np.linalg.solve(x[:4].reshape(2, 2), x[4:]), x[:3] @ k @ x[:3]]
        return np.hstack([*solved, 1 / inverses[:0:-1], (modes[:, :0:-1] / np.sqrt(inverses[:0:-1])).T.ravel()])

    assert_runs_alike(program, CASES, np.abs([expected(x) for x in CASES]), tmp_path, then=np.abs)
    indefinite = BatchRunner(program)(np.array([[-9.0, 0, 0, 0, 0, 0]]))[:, 0]
    assert np.isnan(indefinite[[0, 3, 6]]).all()


@given(st.lists(st.integers(0, 5), min_size=1, max_size=3))
def test_a_part_of_a_program_gives_the_same_results(rows):
    program = program_of(FUNCTIONS["branches"], 6)
    np.testing.assert_array_equal(BatchRunner(program.only(np.array(rows)))(CASES), BatchRunner(program)(CASES)[rows])


def test_only_what_is_needed_and_nonlinear_takes_a_variable():
    program = program_of(lambda x: (jnp.exp(2 * jnp.tile(x, 1000) + 1) * np.arange(6000))[np.array([1, 7, 8])], 6)
    assert program.starts[-1] == 1 + 6 + 2


def test_an_unknown_operation_is_left_to_jax_and_named():
    def function(x):
        with jax.named_scope("my term"):
            return 2 * jnp.sort(x)

    program = program_of(function, 6)
    assert program.calls == ["`sort` in my term"]
    np.testing.assert_array_equal(BatchRunner(program)(CASES).T, 2 * np.sort(CASES))


@pytest.mark.parametrize("name", ["sizes", "rows", "columns", "operations"])
def test_damaged_arrays_are_refused(name):
    arrays = program_of(FUNCTIONS["network"], 6).arrays()
    arrays[name] = np.array(["system"] * len(arrays[name])) if name == "operations" else arrays[name] + 1
    with pytest.raises((ValueError, KeyError)):
        Program.from_arrays(arrays)
