"""Timing, and the compiled steps of rfem that the benchmarks time."""

import time

import jax
import numpy as np
from rfem_core.adaptation.objective import mesh_map_for
from rfem_core.ritz.guard import first_rule
from rfem_core.ritz.setting import setting
from rfem_core.training.sampling import draw_samples

from rfem_core.adaptation.search import energy_and_gradient
from rfem_core.problem.parameters import parameter_vector
from rfem_core.training.trainer import Trainer


def seconds(*functions, budget=1.0, least=3):
    """The median time of each function. They take turns, so that a busy spell of the machine slows all alike."""
    times = [[] for _ in functions]
    for function in functions:
        function()
    started = time.perf_counter()
    while len(times[0]) < least or time.perf_counter() - started < budget:
        for function, record in zip(functions, times):
            begun, calls = time.perf_counter(), 0
            while not calls or time.perf_counter() - begun < 0.02:
                function()
                calls += 1
            record.append((time.perf_counter() - begun) / calls)
    return [float(np.median(record)) for record in times]


def training_block(problem, elements):
    """One compiled block of default training steps, from a partly trained network, and the samples in it."""
    d, _ = setting(problem, elements, 1, "auto")
    settings = {"seed": 0, "recipe": "default"}
    samples = draw_samples(d.problem, None, np.random.default_rng(0))
    trainer = Trainer(d, mesh_map_for(d, "train", None, None, 0.1), samples, settings, None)
    progress = trainer.advance(trainer.advance(trainer.start()))
    block, draws = trainer.block(progress.rule), trainer.draws(progress.step)

    def run():
        jax.block_until_ready(
            block(progress.frame, progress.layers, progress.optimizer_state, draws, trainer.length, 1.0)
        )

    return run, trainer.length * trainer.batch


def gradient_step(problem, mesh, backend):
    """One energy-and-gradient step of `adapt` on a mesh, its discretisation, and the system that it solves."""
    d, mesh = setting(problem, None, 1, backend, mesh)
    mesh_map, rule = mesh_map_for(d, "adapt", None, None, 0.1), first_rule(d)
    x, values = mesh_map.variables(mesh), parameter_vector(d.problem.parameters, None)
    compiled, rng = energy_and_gradient(d, mesh_map, rule), np.random.default_rng(0)

    def step():
        # A new mesh every time, or the factorisation would be reused.
        result = np.asarray(compiled(x + 1e-6 * rng.random(len(x)), values, np.array(1.0)))
        d.solver.raise_for(result[1])

    def system():
        assemble = jax.jit(lambda mesh, v: d.assembler.system(mesh, d.problem._named(v), rule, False)[:2])
        return [np.array(part) for part in assemble(mesh, values)]

    return step, d, system


def table(header, rows):
    """Print a Markdown table, each row as it comes."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def duration(value):
    unit, scale = next((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if value >= s or u == "µs")
    return f"{value / scale:.3g} {unit}"
