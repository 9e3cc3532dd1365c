"""The code of the released manual still runs.

The blocks of one page run in order, in a scratch folder that holds the released docs/examples. A Python block that
starts with `# name.py` is saved under that name too.
"""

import re
import shutil
import sys

import pytest
from released.shared import HERE, ROOT, output_of

# Release 0.2's page on plugins begins with all the code of release 0.1's, which therefore need not run as well.
PAGES = sorted({path.stem for path in (HERE / "manual").glob("*.txt")} - {"plugins"})
EXAMPLES = ["gmsh_problems", "optimise_hole", "paper_recipe", "recover_conductivities"]

pytestmark = pytest.mark.slow


@pytest.fixture
def folder(tmp_path):
    examples = tmp_path / "docs" / "examples"
    shutil.copytree(ROOT / "docs" / "examples" / "meshes", examples / "meshes")
    for name in EXAMPLES:
        shutil.copy(HERE / "examples" / f"{name}.py.txt", examples / f"{name}.py")
    return tmp_path


def program(page):
    text = (HERE / "manual" / f"{page}.txt").read_text(encoding="utf-8")
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S)
    assert blocks
    lines = []
    for language, code in blocks:
        if language == "sh":
            lines.append(f"__import__('subprocess').run(['bash', '-ec', {code!r}], check=True)")
            continue
        if name := re.match(r"# (\w+\.py)\n", code):
            lines.append(f"__import__('pathlib').Path({name[1]!r}).write_text({code!r})")
        lines.append(code)
    return "\n".join(lines)


@pytest.mark.parametrize("page", PAGES)
def test_the_page_runs(page, folder):
    output_of([sys.executable, "-c", program(page)], folder)


def test_the_later_page_on_plugins_holds_the_earlier():
    assert program("plugins_0_2").startswith(program("plugins"))


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name, folder):
    output_of([sys.executable, f"docs/examples/{name}.py"], folder)
