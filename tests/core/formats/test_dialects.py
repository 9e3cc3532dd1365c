"""Files as real programs write them: what is read, what is refused by its cause, and what is ignored with a warning."""

import pytest
from support import DATA

import rfem_core as rfem

FOLDER = DATA / "meshes" / "other-formats"
GRIDS = "GRID,1,,1.,0.,0.\nGRID,2,,2.,0.,0.\nGRID,3,,1.,1.,0.\nGRID,4,,1.5,0.,0.\nGRID,5,,1.5,.5,0.\nGRID,6,,1.,.5,0.\n"
TRIANGLE = "*NODE\n1,0,0\n2,1,0\n3,0,1\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n"


def area(mesh):
    outputs = {"area": rfem.Integral(lambda u, x, p: 1.0)}
    return rfem.solve(
        rfem.Problem(domain=mesh, terms=[rfem.Diffusion(1.0), rfem.Reaction(1.0)], outputs=outputs)
    ).outputs["area"]


def read(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    return rfem.read_mesh(tmp_path / name)


@pytest.mark.parametrize("name", ["part_without_assembly.inp", "include_before_cend.bdf", "surplus_nodes.inp"])
def test_one_triangle_is_read(name):
    assert area(rfem.read_mesh(FOLDER / name)) == pytest.approx(0.5)


def test_an_element_that_lacks_a_node_does_not_take_the_next_line(tmp_path):
    with pytest.raises(rfem.RfemError, match="should have 3 nodes"):
        read(tmp_path, "short.inp", TRIANGLE + "2,1,2\n3,1,2,3\n")


@pytest.mark.parametrize(
    ("name", "cause"), [("triangle.unv", "UNV.*MED from Salome"), ("only_beams.inp", "only beams")]
)
def test_a_refusal_names_the_true_cause(name, cause):
    with pytest.raises(rfem.RfemError, match=cause) as caught:
        rfem.read_mesh(FOLDER / name)
    assert "Physical" not in str(caught.value)


@pytest.mark.filterwarnings("ignore:.*axisymmetric elements")
@pytest.mark.parametrize(
    "cards",
    [
        "CTRAX6,1,1,1,4,2,5,3,6",
        "CTRAX6,1,1,1,2,3,4,5,6",
        "CTAXI,1,1,1,4,2,5,3,6",
        "CTAXI,1,1,1,,2,,3",
        "CTAXI,1,1,1,2,3",
        "CTRIA3,1,1,1,2,3\nCBARAO,1,FR,.5",
        "DEQATN  1       F(A,B) = MAX(\n        A, B) + 2.\nCTRIA3,1,1,1,2,3",
    ],
)
def test_nastran_cards(tmp_path, cards):
    assert area(read(tmp_path, "part.bdf", GRIDS + cards + "\n")) == pytest.approx(0.5)


def test_a_mid_side_node_that_is_left_out_need_not_be_in_a_set(tmp_path):
    mesh = read(tmp_path, "part.bdf", GRIDS + "CTRIA6,1,1,1,2,3,4,5\nSPC1,7,1,1,3\n")
    assert "boundaries: SPC=7" in repr(mesh)


@pytest.mark.parametrize(
    "keyword",
    ["*Coupling, ref node=1", "*Kinematic Coupling", "*Rigid Body, ref node=1", "*Contact Pair, tied", "*Contact"],
)
def test_what_joins_abaqus_parts_gets_a_warning(tmp_path, keyword):
    with pytest.warns(rfem.RfemWarning, match=f"join nothing: .{keyword[1:].split(',')[0]}"):
        read(tmp_path, "part.inp", TRIANGLE + keyword + "\n")


@pytest.mark.parametrize("name", ["BGSET", "BCTSET", "CONTACT", "RTRPLT"])
def test_what_joins_nastran_parts_gets_a_warning(tmp_path, name):
    with pytest.warns(rfem.RfemWarning, match=f"join nothing: {name}"):
        read(tmp_path, "part.bdf", f"{GRIDS}CTRIA3,1,1,1,2,3\n{name},1,1,2\n")
