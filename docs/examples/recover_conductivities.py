"""An inverse problem: recover the two conductivities of the L-shape from five point measurements."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import rfem_core as rfem

SENSORS = np.array([[0.25, 0.25], [0.25, 0.5], [0.25, 0.75], [0.5, 0.75], [0.75, 0.75]])
TRUTH = np.array([3.0, 0.4])


def readings(sigma, **discretisation):
    return rfem.solve("lshape", parameters={"sigma1": sigma[0], "sigma2": sigma[1]}, **discretisation)(SENSORS)


# The measurements come from a finer discretisation than the one that is fitted.
measured = readings(TRUTH, elements=32, degree=3)


@jax.jit
@jax.value_and_grad
def misfit(log_sigma):
    return jnp.sum((readings(jnp.exp(log_sigma), elements=16, degree=2) / measured - 1) ** 2)


recovered = np.exp(minimize(misfit, np.zeros(2), jac=True, tol=1e-8).x)
print(f"true {TRUTH}, recovered {recovered.round(3)}")
assert np.allclose(recovered, TRUTH, rtol=0.01)
