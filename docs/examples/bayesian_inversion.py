"""Find the two conductivities of the L-shape, with their uncertainty, from noisy readings, by Metropolis's method."""

import numpy as np

import rfem_core as rfem

SENSORS = {"south": (0.25, 0.25), "corner": (0.25, 0.75), "east": (0.75, 0.75)}
TRUTH, NOISE = {"sigma1": 3.0, "sigma2": 0.4}, 0.02
CHAINS, STEPS, STEP_SIZE = 500, 600, 0.05

outputs = {name: rfem.AtPoint(lambda u, x, p: u.value, point) for name, point in SENSORS.items()}
problem = rfem.get_problem("lshape").replace(outputs=outputs)
rng = np.random.default_rng(0)
exact = np.array(list(rfem.solve(problem, 32, degree=3, parameters=TRUTH).outputs.values()))
readings = exact * (1 + NOISE * rng.normal(size=len(SENSORS)))

# The error of the model is a tenth of the noise, so that it does not bias the result.
model = rfem.reduce(problem, goal=list(SENSORS), tolerance=NOISE / 10)
lowest, highest = np.log([[parameter.low, parameter.high] for parameter in model.parameters.values()]).T


def log_posterior(logarithms):
    """The prior is uniform in the logarithms of the conductivities, within their ranges."""
    inside = logarithms.clip(lowest, highest)
    predicted = model.solve_many(dict(zip(model.parameters, np.exp(inside).T))).outputs
    misfits = (np.column_stack(list(predicted.values())) / readings - 1) / NOISE
    return np.where((inside == logarithms).all(1), -(misfits**2).sum(1) / 2, -np.inf)


states = np.zeros((CHAINS, 2))
densities = log_posterior(states)
for _ in range(STEPS):
    proposals = states + STEP_SIZE * rng.normal(size=states.shape)
    proposed = log_posterior(proposals)
    is_taken = np.log(rng.random(CHAINS)) < proposed - densities
    states[is_taken], densities[is_taken] = proposals[is_taken], proposed[is_taken]

for (name, truth), samples in zip(TRUTH.items(), np.exp(states).T):
    print(f"{name} = {samples.mean():.3f} ± {samples.std():.3f}; the truth is {truth}")
    assert abs(samples.mean() - truth) < 3 * samples.std() < truth / 2
