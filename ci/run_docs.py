"""Runs every example, and every Python and shell block of the README and the manual.

The blocks of one page run in order, in one scratch folder that holds a copy of docs/examples. A Python block that
starts with `# name.py` is saved under that name too. A `text` block is output, or a command that installs software
or needs a cluster, and is not run.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "docs" / "examples"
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


def passes(path):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(EXAMPLES, Path(folder, "docs", "examples"))
        done = subprocess.run(
            [sys.executable, "-c", program(path)], cwd=folder, env=ENVIRONMENT, capture_output=True, text=True
        )
    print(f"{'FAILED' if done.returncode else 'ok'}  {path.relative_to(ROOT)}", flush=True)
    if done.returncode or sys.argv[1:]:
        print(done.stdout + done.stderr)
    return done.returncode == 0


if __name__ == "__main__":
    paths = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(EXAMPLES.glob("*.py"))]
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(passes, [Path(name).resolve() for name in sys.argv[1:]] or filter(program, paths)))
    print(f"docs: {sum(results)} passed, {len(results) - sum(results)} failed")
    sys.exit(not all(results))
