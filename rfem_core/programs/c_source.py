"""Writes a program as C99, which needs only libm."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable
from importlib.resources import files

import numpy as np

from rfem_core.programs.affine import Affine
from rfem_core.programs.operations import ENTRYWISE
from rfem_core.programs.program import Program

LINE_WIDTH = 120


def c_array(kind: str, name: str, numbers: Iterable[float]) -> str:
    """Return the definition of a constant array. It ends with one more zero, since C has no empty arrays."""
    words = [_literal(number) for number in np.asarray(numbers).tolist()] + ["0"]
    per_line = LINE_WIDTH // (max(map(len, words)) + 2)
    lines = (", ".join(words[start : start + per_line]) for start in range(0, len(words), per_line))
    return f"static const {kind} {name}[] = {{\n" + ",\n".join(lines) + "};\n"


def _literal(number: float) -> str:
    return repr(number).replace("inf", "INFINITY").replace("nan", "NAN")


def c_function(program: Program) -> str:
    """Return `static void run(const double *inputs, double *results)`, after all that it needs. It keeps no state."""
    vectors = [*(operand for step in program.steps for operand in step.operands), program.results]
    matrix, row, lines = Affine.joined(vectors).matrix, 0, []
    for step, start in zip(program.steps, program.starts):
        firsts = (row + np.cumsum([0, *map(len, step.operands)])).tolist()
        row = firsts.pop()
        if step.operation in ENTRYWISE:
            operands = ", ".join(f"{letter} = entry({first} + i, v)" for letter, first in zip("abc", firsts))
            lines += [f"for (i = 0; i < {step.size}; i++) {{", f"    const double {operands};"]
            lines += [f"    v[{start} + i] = {ENTRYWISE[step.operation].in_c};", "}"]
        else:
            first, second = map(len, step.operands)
            lines += ["{", f"    double a[{first}], b[{second}];"]
            lines += [f"    entries({firsts[0]}, {first}, v, a);", f"    entries({firsts[1]}, {second}, v, b);"]
            lines += [f"    {step.operation}({step.size}, {first}, a, {second}, b, v + {start});", "}"]
    body = [
        f"double v[{program.starts[-1]}];",
        "int i;",
        "v[0] = 1;",
        f"for (i = 0; i < {program.input_count}; i++) v[1 + i] = inputs[i];",
        *lines,
        f"entries({row}, {len(program.results)}, v, results);",
    ]
    return "\n".join(
        [
            "#include <math.h>\n",
            c_array("int", "starts", matrix.indptr),
            c_array("int", "columns", matrix.indices),
            c_array("double", "factors", matrix.data),
            _library({"entries", *(step.operation for step in program.steps)}),
            "static void run(const double *inputs, double *results)\n{",
            textwrap.indent("\n".join(body), "    "),
            "}\n",
        ]
    )


def _library(wanted: set[str]) -> str:
    """Return these functions of operations.c, with those that they call. A compiler would warn of the others."""
    text = (files(__package__) / "data" / "operations.c").read_text()
    kept: list[str] = []
    for function in reversed(re.split(r"(?<=\n}\n)\n", text)):
        [name] = re.findall(r"^static \w+ (\w+)\(", function, re.MULTILINE)
        if name in wanted or any(f"{name}(" in caller for caller in kept):
            kept.insert(0, function)
    return "\n".join(kept)
