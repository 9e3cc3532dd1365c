"""Paths, and the `rfem` command. Nothing here comes from the other tests, which are free to change."""

import json
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
STORED = ROOT / "tests" / "data" / "release-0.1"


def frozen(name):
    """From each release to the contents of its JSON file of this name."""
    files = {"0.1": f"{name}.json", "0.2": f"{name}_0_2.json"}
    return {release: json.loads((HERE / file).read_text(encoding="utf-8")) for release, file in files.items()}


def output_of(command, folder=None):
    """The standard output of a command that must succeed. It finds the `rfem` of this interpreter."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "MPLBACKEND": "Agg", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
