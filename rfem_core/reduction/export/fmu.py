"""A Functional Mock-up Unit for co-simulation, as FMI 2.0 defines it. Its inputs are the parameters."""

from __future__ import annotations

import hashlib
import platform
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from importlib.resources import files
from pathlib import Path
from string import Template
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from rfem_core.problem.parameters import entries
from rfem_core.programs.c_source import c_array
from rfem_core.reduction.record import ReducedRecord
from rfem_core.util.errors import warn

# The folder and the ending of a binary, by platform.
BINARIES = {"linux": ("linux64", ".so"), "darwin": ("darwin64", ".dylib"), "win32": ("win64", ".dll")}


def write_fmu(path: Path, record: ReducedRecord, identifier: str, source: str) -> None:
    """Write an FMU with its source, and with a binary for this machine if that has a C compiler."""
    guid, ranges = f"{{{uuid.UUID(hashlib.sha256(source.encode()).hexdigest()[:32])}}}", entries(record.parameters)
    wrapper = Template((files(__package__) / "data" / "fmi2.c").read_text()).substitute(
        identifier=identifier,
        guid=guid,
        input_count=len(ranges),
        output_count=len(record.output_names),
        defaults=c_array("double", "defaults", [parameter.default for parameter in ranges.values()]),
    )
    sources = {f"{identifier}.c": source, f"{identifier}_fmi2.c": wrapper}
    members = {"modelDescription.xml": _description(record, identifier, guid, list(sources))}
    members |= {f"sources/{name}": text.encode("ascii") for name, text in sources.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | _binary(identifier, sources)).items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)


def _description(record: ReducedRecord, identifier: str, guid: str, sources: list[str]) -> bytes:
    root = Element(
        "fmiModelDescription", fmiVersion="2.0", modelName=_text(record.name), guid=guid, generationTool="rfem"
    )
    simulation = SubElement(
        root, "CoSimulation", modelIdentifier=identifier, canHandleVariableCommunicationStepSize="true"
    )
    listing = SubElement(simulation, "SourceFiles")
    for name in sources:
        SubElement(listing, "File", name=name)
    ranges, variables, taken = entries(record.parameters), SubElement(root, "ModelVariables"), set()
    for number, given in enumerate([*ranges, *record.output_names]):
        name, is_input = _text(given), number < len(ranges)
        while name in taken:
            name = f"{'input' if is_input else 'output'}_{name}"
        taken.add(name)
        causality = "input" if is_input else "output"
        variable = SubElement(variables, "ScalarVariable", name=name, valueReference=str(number), causality=causality)
        SubElement(variable, "Real", {"start": repr(ranges[given].default)} if is_input else {})
    structure = SubElement(root, "ModelStructure")
    for tag in ("Outputs", "InitialUnknowns"):
        unknowns = SubElement(structure, tag)
        for index in range(len(ranges) + 1, len(variables) + 1):
            SubElement(unknowns, "Unknown", index=str(index))
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)


def _text(name: str) -> str:
    """Return a user's name without the characters that XML or FMI cannot hold."""
    return "".join(character if character.isprintable() else "_" for character in name) or "_"


def _binary(identifier: str, sources: dict[str, str]) -> dict[str, bytes]:
    compiler = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    cause = "no C compiler was found" if sys.platform in BINARIES else f"FMI 2.0 has no folder for {platform.system()}"
    if compiler and sys.platform in BINARIES:
        folder, suffix = BINARIES[sys.platform]
        with tempfile.TemporaryDirectory() as work:
            for name, text in sources.items():
                Path(work, name).write_text(text, "ascii")
            command = [compiler, "-std=c99", "-O2", "-shared", "-fPIC", "-o", f"binary{suffix}", *sources, "-lm"]
            done = subprocess.run(command, cwd=work, capture_output=True, text=True)
            if not done.returncode:
                return {f"binaries/{folder}/{identifier}{suffix}": Path(work, f"binary{suffix}").read_bytes()}
        cause = f"the C compiler failed ({done.stderr.strip()[:200]})"
    warn(f"The FMU has its source but no binary, since {cause}. Many tools can build it, as `fmpy compile` does.")
    return {}
