"""Draws the README's picture, from the tutorial's problem."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

import rfem_core as rfem

HERE = Path(__file__).parent
CASES = [(0.35, 0.35), (0.9, 0.65), (1.6, 0.45)]

names = {}
exec(re.findall(r"```python\n(.*?)```", (HERE.parent / "tutorial.md").read_text(), re.S)[0], names)
model = rfem.train(names["board"], degree=3, goal="temperature")
figure, axes = plt.subplots(1, len(CASES), figsize=(13, 2.7), layout="constrained")
for ax, (left, up) in zip(axes, CASES):
    solution = model.solve({"left": left, "up": up})
    solution.plot(ax)
    ax.set_title(f"The chip's temperature is {solution.outputs['temperature']:.3f}")
figure.savefig(HERE / "chip.png", dpi=100)
