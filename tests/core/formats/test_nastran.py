"""Nastran files, written as its manual allows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, bar, drop_energy, measures, volume

import rfem_core as rfem

FILES = DATA / "meshes" / "other-formats"
CORNERS = [[0, 0, 0], [1, 0, 0], [1, 2, 0], [0, 2, 0], [0, 0, 3], [1, 0, 3], [1, 2, 3], [0, 2, 3]]
BRICK = [
    *(["GRID", i, "", *map(float, corner)] for i, corner in enumerate(CORNERS, 1)),
    ["CHEXA", 1, 7, *range(1, 9)],
    ["PSOLID", 7, 3],
]


def in_groups(fields, size):
    return [fields[start : start + size] for start in range(0, len(fields), size)]


def small(name, *fields, label="", align="<"):
    lines = ["".join(f"{field!s:{align}8}" for field in group) for group in in_groups(fields, 8)]
    return f"{name:8}" + f"{label}\n{label:8}".join(lines)


def large(name, *fields):
    lines = ["".join(f"{field!s:>16}" for field in group) for group in in_groups(fields, 4)]
    return f"{name + '*':8}" + "\n*       ".join(lines)


def free(name, *fields):
    return f"{name}," + "\n,".join(",".join(map(str, group)) for group in in_groups(fields, 8))


STYLES = [
    small,
    lambda *card: small(*card, label="+A", align=">"),
    lambda *card: small(*card).lower() + " $ a comment",
    lambda name, *fields: f"{name}\t" + "\n+\t".join("\t".join(map(str, group)) for group in in_groups(fields, 8)),
    large,
    free,
    lambda *card: free(*card).replace("\n,", ",+B\n+B,").replace(",", ", "),
]


@pytest.fixture
def read(tmp_path):
    def read(cards, control="", **others):
        for name, contents in others.items():
            (tmp_path / f"{name}.bdf").write_text(contents)
        lines = [card if isinstance(card, str) else free(*card) for card in cards]
        (tmp_path / "job.bdf").write_text(f"SOL 101\nCEND\n{control}BEGIN BULK\n" + "\n".join(lines) + "\nENDDATA\n")
        return rfem.read_mesh(tmp_path / "job.bdf")

    return read


def test_the_samples():
    assert volume(rfem.read_mesh(FILES / "cylindrical_grid.bdf")) == pytest.approx(2.2961, abs=1e-4)
    assert bar(rfem.read_mesh(FILES / "two_properties.bdf"), 20) == pytest.approx(1.2)
    assert bar(rfem.read_mesh(FILES / "two_materials.bdf"), 2) == pytest.approx(1.1, rel=1e-5)
    assert drop_energy(rfem.read_mesh(FILES / "tet10.bdf")) == pytest.approx(0.5)


@pytest.mark.parametrize("style", STYLES)
def test_every_width_of_field_and_continuation(read, style):
    assert measures(read([style(*card) for card in BRICK])) == pytest.approx({"7": 6, "MAT=3": 6})


@given(st.permutations(BRICK), st.lists(st.sampled_from(STYLES), min_size=len(BRICK), max_size=len(BRICK)))
def test_cards_come_in_any_order_and_mixed_widths(read, cards, styles):
    assert volume(read([style(*card) for style, card in zip(styles, cards)])) == pytest.approx(6)


def test_every_way_to_write_a_number(read):
    grids = [["GRID", 1, "", "", ""], ["GRID", 2, 0, ".7+1", "0."], ["GRID", 3, "", "70.-1", "+1.5D0"]]
    assert read([*grids, ["CTRIA3", 1, 1, 1, 2, 3]]).points.tolist() == [[0, 0], [7, 0], [7, 1.5]]


def test_coordinate_systems_rest_on_one_another(read):
    mesh = read(
        [
            ["CORD2C", 2, 1, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 0.0, 0.0],
            ["CORD2R", 1, "", 10.0, 0.0, 0.0, 10.0, 0.0, 1.0, 10.0, 1.0, 0.0],  # its x is y
            ["CORD2S", 3, 0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 0.0, 0.0],
            ["CORD1R", 4, 1, 2, 3],
            ["GRDSET", "", 2],
            ["GRID", 1, 1, 2.0, 0.0, 0.0],
            ["GRID", 2, "", 2.0, 0.0, 5.0],
            ["GRID", 3, 3, 2.0, 90.0, 90.0],
            ["GRID", 4, 4, 1.0, 3.0, 0.0],
            ["CTETRA", 1, 1, 1, 2, 3, 4],
        ]
    )
    assert mesh.points == pytest.approx(np.array([[10, 2, 0], [10, 2, 5], [0, 2, 0], [9, -1, 0]]))


def test_sets_supports_and_pressed_faces_are_groups(read):
    cards = [
        '$HMNAME PROP 7"steel"',
        ["SPC1", 10, 123, 1, "THRU", 4],
        ["SET3", 11, "GRID", 1, 2, 5, 6],
        ["PLOAD4", 12, 1, 1.0, "", "", "", 2, 7],
    ]
    found = measures(read([*BRICK, *cards], control="SET 5 = 1, 4,\n 5, 8\n"))
    assert found == pytest.approx({"steel": 6, "MAT=3": 6, "SPC=10": 2, "SET=11": 3, "PLOAD4=12": 6, "SET=5": 6})


def test_includes(read):
    grids = "\n".join(small(*card) for card in BRICK[:8])
    assert volume(read(["include 'gr", "  ids.bdf'", *BRICK[8:]], grids=grids)) == pytest.approx(6)
    with pytest.raises(rfem.RfemError, match="line 1 of .*again.bdf, the include .* loops"):
        read(["INCLUDE 'again.bdf'"], again="INCLUDE 'again.bdf'")


@pytest.mark.parametrize(
    ("card", "message"),
    [
        (["CIFPENT", 2, 7, *range(1, 7)], "line 15 .*CIFPENT"),
        (["CTETRA", 2, 7, 1, 2, 3, 99], "line 15 .*GRID 99"),
        (["GRID", 20, 5, 0.0], "line 15 .*system 5 is not defined"),
        (["GRID", 1, "", 9.0], "GRID 1 has the same number"),
        (["GRID", 20, "", "one"], "line 15 .*field 4 of GRID should be a number"),
        ("=,*1,=,*1.", "line 15 .*replicated"),
        (["SEBULK", 1, "MIRROR"], "line 15 .*SEBULK"),
        ("BEGIN SUPER=1", "line 15 .*SUPER"),
        (["CBAR", 2, 1, 1, 7], "CBAR in line 15 .*beams"),
    ],
)
def test_what_is_not_understood_is_refused_by_name_and_line(read, card, message):
    with pytest.raises(rfem.RfemError, match=message):
        read([*BRICK, card])
