"""The published set-up of Aballay et al. for sigmoid-1d, with its learning-rate schedule, beside the default."""

import optax

import rfem_core as rfem

EPOCH = 700  # 7,000 training samples, in batches of 10
schedule = optax.piecewise_constant_schedule(1e-2, {20 * EPOCH: 0.1})

paper = rfem.train("sigmoid-1d", elements=16, recipe="paper", optimizer=optax.adam(schedule), steps=50 * EPOCH)
print("The paper's recipe", paper.evaluate(), sep="\n")
print("The default", rfem.train("sigmoid-1d", elements=16).evaluate(), sep="\n")
