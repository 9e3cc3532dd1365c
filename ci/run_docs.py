"""Runs every example, and every Python and shell block of the README and the manual.

The blocks of one page run in order, in one scratch folder that holds a copy of docs/examples. A Python block that
starts with `# name.py` is saved under that name too. A `text` block is output, or a command that installs software
or needs a cluster, and is not run.

Usage: run_docs.py [--changed | PATH...]. `--changed` leaves out the code that the slow tests run as a release's.
"""

import argparse
import ast
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "docs" / "examples"
RELEASED = ROOT / "tests" / "released"
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
ENVIRONMENT = {**os.environ, "PATH": PATH, "MPLBACKEND": "Agg", "OPENBLAS_NUM_THREADS": "1"}


def program(path):
    if path.suffix == ".py":
        return f"import runpy; runpy.run_path({str(path.relative_to(ROOT))!r}, run_name='__main__')"
    lines = []
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", path.read_text(), re.M | re.S):
        if language == "sh":
            lines.append(f"__import__('subprocess').run(['bash', '-ec', {code!r}], check=True)")
            continue
        if name := re.match(r"# (\w+\.py)\n", code):
            lines.append(f"__import__('pathlib').Path({name[1]!r}).write_text({code!r})")
        lines.append(code)
    return "\n".join(lines)


def is_released(path):
    """Return whether tests/released runs the same code, apart from its comments and layout."""
    if path.suffix == ".py":
        code = path.read_text()
        released = [frozen.read_text() for frozen in RELEASED.glob("examples/*.py.txt")]
    else:
        code = program(path)
        released = [program(frozen) for frozen in RELEASED.glob("manual/*.txt")]
    return ast.dump(ast.parse(code)) in [ast.dump(ast.parse(other)) for other in released]


def passes(path, shows_output):
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(EXAMPLES, Path(folder, "docs", "examples"))
        done = subprocess.run(
            [sys.executable, "-c", program(path)], cwd=folder, env=ENVIRONMENT, capture_output=True, text=True
        )
    spent = time.perf_counter() - started
    print(f"{'FAILED' if done.returncode else 'ok'}  {path.relative_to(ROOT)}  {spent:.0f} s", flush=True)
    if done.returncode or shows_output:
        print(done.stdout + done.stderr)
    return done.returncode == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--changed", action="store_true")
    parser.add_argument("paths", nargs="*", type=lambda name: Path(name).resolve())
    options = parser.parse_args()
    paths = options.paths or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(EXAMPLES.glob("*.py"))]
    paths = [path for path in paths if program(path) and not (options.changed and is_released(path))]
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda path: passes(path, bool(options.paths)), paths))
    print(f"docs: {sum(results)} passed, {len(results) - sum(results)} failed")
    sys.exit(not all(results))
