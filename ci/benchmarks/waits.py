"""How long a study makes its user wait: on the stepped shaft, whose cells are curved, and with array parameters.

Each job runs in a new process, so its time includes all compilation. The unit is the start-up of JAX and SciPy.
"""

from first_answer import UNIT, timed
from timing import ROOT, duration, table

PROGRAM = """
import sys, tempfile, time, warnings
sys.path[:0] = [{tests!r}, {here!r}]
import jax, jax.numpy as jnp, numpy as np, parts, rfem_core as rfem
from timing import peak_megabytes, seconds
warnings.simplefilter("ignore")
shaft, radii = parts.shaft(), {{"radius": np.linspace(0.5, 4, 64)}}
folder = tempfile.TemporaryDirectory()
{before}
started = time.perf_counter()
{job}
print(time.perf_counter() - started, peak_megabytes())
"""
PEAK = "peak = lambda r: rfem.solve(shaft, degree=3, parameters={'radius': r}).outputs['peak']"
TRAINED = "model = rfem.train(shaft, goal='peak', tolerance=1e-2, progress=False)"
FIELD = """
rng = np.random.default_rng(0)
waves, phases = rng.normal(scale=4, size=({0}, 2)), rng.uniform(0, 6, {0})
k = lambda x, p: jnp.exp(p["xi"] @ jnp.cos(waves @ x + phases) / {0} ** 0.5)
terms, parameters = [rfem.Diffusion(k), rfem.Source(1.0)], {{"xi": rfem.Parameter(-1, 1, shape={0})}}
plate = rfem.Problem(domain=rfem.Box((0, 1), (0, 1)), parameters=parameters, terms=terms, dirichlet={{"boundary": 0.0}})
"""
PIXELS = """
k = lambda x, p: p["k"][tuple((32 * x).astype(int))]
plate = rfem.Problem(
    domain=rfem.Box((0, 1), (0, 1)), parameters={"k": rfem.Parameter(1, 2, shape=(32, 32))},
    terms=[rfem.Diffusion(k), rfem.Source(1.0)], dirichlet={"boundary": 0.0},
    outputs={"mean": rfem.Mean(lambda u, x, p: u.value)})
mean = lambda k: rfem.solve(plate, 32, degree=2, parameters={"k": k}).outputs["mean"]
pixels = np.random.default_rng(0).uniform(1, 2, (32, 32))
jax.grad(mean)(pixels)
"""
# The title of each job, what comes before it, and what is timed.
JOBS = [
    ("`train(shaft, goal=, tolerance=1e-2)`", "", TRAINED),
    ("then `evaluate()` and `save()`", TRAINED, "model.evaluate(), model.save(folder.name + '/shaft.rfem')"),
    ("the first `jax.grad` of its peak", PEAK, "jax.grad(peak)(2.0)"),
    ("the first `solve_many` of 64 cases", "", "rfem.solve_many(shaft, radii, degree=3)"),
    ("the same with estimates", "", "rfem.solve_many(shaft, radii, degree=3, estimate=True)"),
    ("`train` on a random field of 5 terms", FIELD.format(5), "rfem.train(plate, 8, degree=2)"),
    ("the same with 50 terms", FIELD.format(50), "rfem.train(plate, 8, degree=2)"),
    ("ten solves with 1,024 pixels", PIXELS, "[mean(pixels) for _ in range(10)]"),
    ("ten gradients in those pixels", PIXELS, "[jax.grad(mean)(pixels) for _ in range(10)]"),
]


def row(title, before, job):
    program = PROGRAM.format(tests=str(ROOT / "tests"), here=str(ROOT / "ci" / "benchmarks"), before=before, job=job)
    unit, (seconds, megabytes) = timed(UNIT)[0], map(float, timed(program)[1].split())
    return title, duration(seconds), f"{seconds / unit:.1f}", f"{megabytes:,.0f} MB"


if __name__ == "__main__":
    table(["job", "time", "units", "peak memory"], (row(*job) for job in JOBS))
