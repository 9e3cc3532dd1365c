"""How the time and the memory of `read_mesh` grow, with all its checks, when a file has ten times the cells."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import meshio
import numpy as np
from timing import duration, seconds, table

import rfem_core as rfem

SIDES = (100, 316)


def write(path, n):
    """A square of n x n quadrilaterals."""
    points = np.column_stack([*np.indices((n + 1, n + 1)).reshape(2, -1) / n, np.zeros((n + 1) ** 2)])
    cells = np.arange((n + 1) * n).reshape(n, n + 1)[:, :-1].reshape(-1, 1) + [0, n + 1, n + 2, 1]
    if path.suffix in (".msh", ".vtu"):
        rfem.make_mesh(points, cells).save(path)
    else:
        meshio.write(path, meshio.Mesh(points, [("quad", cells)]))


def peak_bytes(path):
    tracemalloc.start()
    rfem.read_mesh(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def row(folder, suffix):
    small, large = paths = [Path(folder, f"{n}{suffix}") for n in SIDES]
    for path, n in zip(paths, SIDES):
        write(path, n)
    short, long = seconds(*(partial(rfem.read_mesh, path) for path in paths))
    return f"`{suffix}`", duration(long), f"{long / short:.1f} ×", f"{peak_bytes(large) / peak_bytes(small):.1f} ×"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        header = ["format", "100,000 cells", "time over that of 10,000", "memory over that of 10,000"]
        table(header, (row(folder, suffix) for suffix in (".msh", ".inp", ".bdf", ".vtu", ".med")))
