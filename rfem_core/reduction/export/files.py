"""Writes a reduced model as one C file, or as an FMU around that."""

from __future__ import annotations

import json
import os
import re
from pathlib import Path

from rfem_core.formats.atomic import check_writable, replacing
from rfem_core.problem.parameters import RANGE_SLACK, entries
from rfem_core.programs.c_source import c_array, c_function
from rfem_core.reduction.export.fmu import write_fmu
from rfem_core.reduction.record import ReducedRecord
from rfem_core.reduction.storage import require_plain_data
from rfem_core.util.errors import RfemError

C_TEMPLATE = """\
/* A reduced model of {name}, with the tolerance {tolerance:g}. Written by rfem. It is C99, and needs only libm.

   int {identifier}_outputs(const double *parameters, double *outputs);

   It returns 0; or 1 if a parameter is outside its range, so that the outputs may be wrong; or 2 if the case cannot
   be solved, and the outputs are then NaN. It keeps no state, so threads may share it.

{listing}
*/
{program}
{lowest}{highest}
int {identifier}_outputs(const double *parameters, double *outputs)
{{
    int status = 0;
    run(parameters, outputs);
    for (int i = 0; i < {parameter_count}; i++)
        if (!(lowest[i] <= parameters[i] && parameters[i] <= highest[i])) status = 1;
    for (int i = 0; i < {output_count}; i++)
        if (!isfinite(outputs[i])) status = 2;
    for (int i = 0; i < {output_count} && status == 2; i++) outputs[i] = NAN;
    return status;
}}
"""


def export(record: ReducedRecord, path: str | os.PathLike[str]) -> None:
    check_writable(path, (".c", ".fmu"))
    require_plain_data(record, "exported")
    identifier = Path(path).stem
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", identifier):
        raise RfemError(
            f"The name of {os.fspath(path)} names a function in C, so it must be a letter followed by letters, digits "
            "and underscores. Choose another."
        )
    if not record.output_names:
        raise RfemError(
            f"{record.name!r} has no outputs to export. Declare some in Problem(outputs=...), and reduce it again."
        )
    source = c_source(record, identifier)
    with replacing(path) as temporary:
        if Path(path).suffix.lower() == ".c":
            temporary.write_text(source, "ascii")
        else:
            write_fmu(temporary, record, identifier, source)


def c_source(record: ReducedRecord, identifier: str) -> str:
    ranges = entries(record.parameters)
    listing = [
        f"parameters[{i}]  {_quoted(name)}, from {p.low:g} to {p.high:g}" for i, (name, p) in enumerate(ranges.items())
    ]
    listing += [f"outputs[{i}]  {_quoted(name)}" for i, name in enumerate(record.output_names)]
    return C_TEMPLATE.format(
        name=_quoted(record.name),
        tolerance=record.settings["tolerance"],
        identifier=identifier,
        listing="\n".join(f"   {line}" for line in listing),
        program=c_function(record.program.only(record.layout.outputs)),
        lowest=c_array("double", "lowest", [p.low - RANGE_SLACK * abs(p.low) for p in ranges.values()]),
        highest=c_array("double", "highest", [p.high + RANGE_SLACK * abs(p.high) for p in ranges.values()]),
        parameter_count=len(ranges),
        output_count=len(record.output_names),
    )


def _quoted(name: str) -> str:
    """Return a user's name as JSON text in ASCII, with no * that could end a comment and no ? of a trigraph."""
    return json.dumps(name).replace("*", r"\u002a").replace("?", r"\u003f")
