"""A hot chip may sit anywhere on a board. Reduce that problem, and find the chip's temperature in 100,000 places."""

import time
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import rfem_core as rfem

board = rfem.Problem(
    name="board",
    domain=rfem.read_mesh(Path(__file__).parent / "meshes" / "chip.msh"),
    parameters={"left": rfem.Parameter(0.3, 1.7), "up": rfem.Parameter(0.3, 0.7)},
    shape={"chip": lambda x, p: x + jnp.array([p["left"] - 1.0, p["up"] - 0.5])},
    terms=[
        rfem.Diffusion(1.0, region="board"),
        rfem.Diffusion(10.0, region="chip"),
        rfem.Source(1 / (jnp.pi * 0.05**2), region="chip"),
    ],
    dirichlet={"edge": 0.0},
    outputs={"temperature": rfem.Mean(lambda u, x, p: u.value, region="chip")},
)
fast = rfem.reduce(board, goal="temperature", tolerance=1e-3)
print(fast)

left, up = np.meshgrid(np.linspace(0.3, 1.7, 500), np.linspace(0.3, 0.7, 200))
started = time.perf_counter()
temperatures = fast.solve_many({"left": left.ravel(), "up": up.ravel()}).outputs["temperature"]
summary = f"{left.size:,} places in {time.perf_counter() - started:.2f} s"
print(f"\n{summary}. The chip's temperature runs from {temperatures.min():.4f} to {temperatures.max():.4f}.")

figure, (*panels, last) = plt.subplots(1, 3, figsize=(13, 2.7), layout="constrained")
for ax, case in zip(panels, [{"left": 0.35, "up": 0.35}, {"left": 1.3, "up": 0.6}]):
    solution = fast.solve(case)
    solution.plot(ax).set_title(f"One case: the chip's temperature is {solution.outputs['temperature']:.3f}")
colours = last.contourf(left, up, temperatures.reshape(left.shape), 12, cmap="inferno")
last.set(title=f"All cases: {summary}", xlim=(0, 2), ylim=(0, 1), xlabel="left", ylabel="up", aspect="equal")
figure.colorbar(colours, cax=last.inset_axes((1.03, 0, 0.04, 1)), label="the chip's temperature")
figure.savefig("chip.png", dpi=100)
print("The picture is in chip.png.")
