"""How far estimates, tolerances and derivatives can be trusted, on the manufactured problems of the tests.

Usage: estimates.py [TABLE [COUNT]]. Two processes share the cases. The result of each is kept in
.cache/estimates, for the present commit, so that a run which was cut off goes on where it stopped.
"""

import multiprocessing
import os
import pickle
import subprocess
import sys
import traceback
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import numpy as np  # noqa: E402
from manufactured import checks  # noqa: E402
from manufactured.problems import manufactured  # noqa: E402
from timing import ROOT, table  # noqa: E402

FIRST_SEED = 3000  # the constants of the estimates were chosen on seeds below this
WELL_RESOLVED = 1e-2  # the true error in the energy norm
MAX_DOFS = 20_000


def kept(function, folder, seed):
    """Return `function(seed)`, from its file if there is one. An exception is printed, and gives None."""
    path = folder / f"{function.__name__}-{seed}.pickle"
    if not path.exists():
        try:
            path.write_bytes(pickle.dumps(function(seed)))
        except Exception:
            print(f"Seed {seed} raises:\n{traceback.format_exc()}", file=sys.stderr)
            return None
    return pickle.loads(path.read_bytes())


def of_seeds(function, count):
    commit = subprocess.check_output(["git", "-C", ROOT, "rev-parse", "HEAD"], text=True).strip()
    (folder := ROOT / ".cache" / "estimates" / commit).mkdir(parents=True, exist_ok=True)
    with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=100) as pool:
        results = pool.map(partial(kept, function, folder), range(FIRST_SEED, FIRST_SEED + count), chunksize=1)
    if failed := sum(result is None for result in results):
        print(f"{failed} of the {count} cases raised an exception, and are left out.")
    return [result for result in results if result is not None]


def findings_of(seed):
    findings = checks.estimates(manufactured(seed))
    for finding in findings:
        if finding.is_judged and finding.estimate < finding.error / 2:
            print(f"Seed {seed} is underestimated: {finding}", file=sys.stderr)
    return findings


def spread(count=1000):
    cases = of_seeds(findings_of, count)
    every = [finding for findings in cases for finding in findings]

    def row(name):
        own = [finding for finding in every if name in (finding.output, "all")]
        ratios = np.array([finding.estimate / finding.error for finding in own if finding.is_judged])
        shares = np.mean([finding.has_warned for finding in own]), np.mean(ratios >= 0.5), np.mean(ratios <= 3)
        quantiles = (f"{ratio:.2f}" for ratio in np.quantile(ratios, [0.01, 0.5, 0.95]))
        return name, f"{shares[0]:.0%}", len(ratios), *quantiles, f"{shares[1]:.1%}", f"{shares[2]:.1%}"

    header = ["output", "warned", "others", "1 %", "median", "95 %", "at least 0.5", "at most 3"]
    table(header, map(row, [*dict.fromkeys(finding.output for finding in every), "all"]))
    resolved = [finding.has_warned for findings in cases if findings[0].error < WELL_RESOLVED for finding in findings]
    print(f"\nWith an energy error below {WELL_RESOLVED:g}, {sum(resolved)} of {len(resolved)} estimates warn.")


def tolerance_of(seed):
    ratio = checks.tolerance(manufactured(seed), np.random.default_rng(seed), MAX_DOFS)
    if ratio > 1:
        print(f"Seed {seed} misses its tolerance by the factor {ratio:.3g}", file=sys.stderr)
    return ratio


def tolerances(count=110):
    ratios = np.array(of_seeds(tolerance_of, count))
    met = ratios[np.isfinite(ratios)]
    header = ["runs", "an error or a warning", "falsely met", "median error over tolerance", "largest"]
    table(header, [(len(ratios), len(ratios) - len(met), (met > 1).sum(), f"{np.median(met):.2f}", f"{met.max():.2f}")])


def derivative_of(seed):
    gap = checks.derivative(manufactured(seed))
    if not gap < 1e-4:
        print(f"Seed {seed} has a derivative that is off by {gap:.2g}", file=sys.stderr)
    return gap


def derivatives(count=33):
    gaps = np.array(of_seeds(derivative_of, count))
    row = len(gaps), np.isnan(gaps).sum(), f"{np.nanmedian(gaps):.0e}", f"{np.nanmax(gaps):.0e}"
    table(["cases", "with a NaN", "median gap to differences", "largest"], [row])


if __name__ == "__main__":
    for name in sys.argv[1:2] or ["spread", "tolerances", "derivatives"]:
        globals()[name](*map(int, sys.argv[2:]))
