"""Which parameters decide the root temperature of a cooling fin? Sobol indices, from about 460,000 cases."""

import numpy as np
from scipy import stats

import rfem_core as rfem

fin = rfem.reduce("fin", goal="root", tolerance=1e-3)


def log_temperature(columns):
    return np.log(fin.solve_many(dict(zip(fin.parameters, columns))).outputs["root"])


distributions = [stats.loguniform(parameter.low, parameter.high) for parameter in fin.parameters.values()]
indices = stats.sobol_indices(func=log_temperature, n=2**16, dists=distributions, rng=0)
print("parameter  share of the variance: alone, and with its interactions")
for name, first, total in zip(fin.parameters, indices.first_order, indices.total_order):
    print(f"{name:9}  {first:6.3f}  {total:6.3f}")
assert indices.first_order.sum() <= 1.01 and indices.total_order.sum() >= 0.99
