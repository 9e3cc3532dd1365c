"""Reads the mesh of a Nastran file. Material data, the sizes of loads and the solution's set-up are passed over."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

from rfem_core.formats.common.errors import FormatError, unsupported_cells
from rfem_core.formats.common.mesh_file import MeshFile
from rfem_core.formats.common.raw_mesh import RawMesh
from rfem_core.formats.common.text import Line, decoded, warn_of_links
from rfem_core.formats.readers.nastran.cards import Card, cards, expanded
from rfem_core.formats.readers.nastran.geometry import LAYOUTS, SYSTEM_CARDS, Elements, Grids
from rfem_core.formats.readers.nastran.groups import GROUP_CARDS, Groups
from rfem_core.util.errors import warn

_SECTION = re.compile(r"\s*(CEND|BEGIN|ENDDATA)\b\s*(.*)", re.IGNORECASE)
_CONTROL_SET = re.compile(r"\s*SET\s*(\d+)\s*=(.*)", re.IGNORECASE)
_PLAIN_LIST = re.compile(r"(?:[\d,\s]|THRU|BY)+")
# Nearly every card that starts with C is an element. These are not, or take up no room.
_HARMLESS = re.compile(
    r"CONM\d|CMASS\d|CHBDY\w|CONVM?|CAERO\d|CORD\w+|CSET1?|CREEP|CLOAD|CSSCHD|CONTRLT|CMPGR\w*|CBARAO"
)
# These join grid points that the elements leave apart.
_JOINING = re.compile(
    r"CELAS\d|CDAMP\d|CBUSH\w*|CGAPG?|CVISC|CWELD|CFAST|CSEAM|CINTC|GENEL|JOINTG|"  # springs, gaps and fasteners
    r"RBE\d\w*|RBAR1?|RROD|RSPLINE|RJOINT|RTRPLT1?|RSSCON|RBODY|MPCY?|"  # rigid elements and constraints
    r"TIE|BGSET|BCTSET|BCTABLE|BCTABL1|BCONECT|BCONP|BSCONP|CONTACT"  # glue and contact
)
_EXECUTIVE_END = re.compile(r"^[ \t]*CEND\b", re.IGNORECASE | re.MULTILINE)
# These make, move or copy grid points.
_REFUSED = re.compile(r"GRID[BFGU]|EGRID|GMCORD|RINGAX|SEBULK|SELOC|SEMPLN|INSTNCE|RELOC")


def _past_executive(file: MeshFile) -> Iterator[Line]:
    """Return the lines without those before CEND. These hold no mesh, and may include files of the solver's own."""
    text = decoded(file.data)
    end = _EXECUTIVE_END.search(text)
    skipped = text.count("\n", 0, end.start()) if end else 0
    return (line for line in file.lines() if line.number > skipped or line.text.lstrip().startswith("$"))


def _sections(lines: Iterator[Line]) -> tuple[list[Line], Iterator[Line]]:
    """Return the lines of the case control, and those of the bulk data. A file may hold bulk data alone."""
    ahead = []
    for line in lines:
        ahead.append(line)
        match = _SECTION.match(line.text)
        if match and match[1].upper() == "BEGIN":
            return ahead, _bulk(itertools.chain([line], lines))
        if match and match[1].upper() == "ENDDATA":
            break
    return [], _bulk(iter(ahead))


def _bulk(lines: Iterator[Line]) -> Iterator[Line]:
    has_begun = False
    for line in lines:
        match = _SECTION.match(line.text)
        if match is None:
            yield line
        elif match[1].upper() == "ENDDATA":
            return
        elif match[1].upper() == "BEGIN" and match[2].upper().split() == ["BULK"]:
            has_begun = True
        else:
            raise line.refusal(f"{line.text.strip()!r} is not understood. Write the model as one section of bulk data.")
    if has_begun:
        warn(f"{line.file} has no ENDDATA, so it may be truncated. If it is whole, add that line at its end.")


def _control_sets(lines: list[Line]) -> Iterator[Card]:
    """Yield the plain lists among the sets of the case control, as SET1 cards. A comma at its end continues a line."""
    following = iter(lines)
    for line in following:
        if match := _CONTROL_SET.match(line.text):
            parts = [match[2].strip()]
            while parts[-1].endswith(",") and (more := next(following, None)):
                parts.append(more.text.strip())
            text = " ".join(parts).upper()
            if _PLAIN_LIST.fullmatch(text):
                yield Card("SET1", line, [match[1], *text.replace(",", " ").split()])


def read_nastran(file: MeshFile) -> RawMesh:
    """Return the mesh of the bulk data, in the basic coordinate system."""
    comments: list[str] = []
    control, bulk = _sections(expanded(file, _past_executive(file), comments))
    grids, elements = Grids(), Elements()
    group_cards = list(_control_sets(control))
    links: dict[str, Line] = {}
    for card in cards(bulk):
        if card.name in ("GRID", "GRDSET", *SYSTEM_CARDS):
            grids.add(card)
        elif card.name in LAYOUTS:
            elements.add(card)
        elif card.name in GROUP_CARDS:
            group_cards.append(card)
        elif _JOINING.fullmatch(card.name):
            links.setdefault(card.name, card.line)
        elif _REFUSED.fullmatch(card.name):
            raise card.line.refusal(f"{card.name} changes the mesh, and is not understood. Write out every GRID.")
        elif card.name.startswith("C") and not _HARMLESS.fullmatch(card.name):
            raise card.line.refusal(unsupported_cells(card.name))

    numbers, points = grids.resolved()
    if not len(points):
        raise FormatError("it has no GRID cards. Name the file that holds the bulk data.")
    cells = elements.resolved(numbers, points)
    groups = Groups(numbers, cells, comments)
    groups.read(group_cards)
    warn_of_links(links)
    return RawMesh(
        cells.points,
        list(cells.cells.blocks),
        groups.groups,
        groups.node_sets,
        is_axisymmetric=elements.is_axisymmetric,
        added_nodes=range(len(points), len(cells.points)),
    )
