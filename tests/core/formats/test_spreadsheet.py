import pytest
from hypothesis import given
from hypothesis import strategies as st

import rfem_core as rfem
from rfem_core.formats.csv.spreadsheet import Spreadsheet, escape_formula

CLEAN = "alpha,s\n1.5,0.25\n20,0.125\n"


def read(tmp_path, content, **options):
    (path := tmp_path / "sweep.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return [row.values for row in Spreadsheet(path, ["alpha", "s"], **options)]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        "sep=;\nalpha;s\n1,5;0,25\n20;0,125\n",
        "alpha;s\n1.5;0.25\n2E1;0.125",
        'alpha,s\n"1,5","0,25"\n20,"0,125"\n',
        ' S , Alpha (1/m) ,note\n0.25, 1.5 ,"a, b\nc"\n.125,+20\n',
        "Sweep of alpha, first try\nalpha,10\n\n,,\n,alpha,s,\n,1.5,0.25,\n,,,\n,20,0.125,\n\n",
    ],
)
def test_every_form_gives_the_clean_values(tmp_path, content):
    assert read(tmp_path, content) == [[1.5, 0.25], [20, 0.125]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("1,2\n3,4\n", "no header"),
        ("alpha,s\n", "no rows"),
        ("alfa,s\n1,2\n", "row 1.*'alpha' has no column. Did you mean 'alfa'"),
        ("alpha,s,ALPHA\n1,2,3\n", "2 columns are named 'alpha'"),
        ("alpha,s\n1,2\n\n3,\n", "row 4, column 's': the cell is empty"),
        ("alpha,s\n1,#N/A\n", "row 2, column 's': '#N/A'"),
        ("alpha,s\n1,nan\n", "row 2"),
        ("alpha,s\n1,5,0,25\n", "row 2: it has more cells"),
        ("alpha;s\n1.234;2\n", "row 2: '1.234' is ambiguous"),
        ('alpha,s\n"1,234",2\n', "row 2: '1,234' is ambiguous"),
        ("alpha;s\n1,5;2\n1.5;2\n", "row 3.*another decimal mark"),
        ('alpha,s,note\n1,2,"open\n3,4,x\n', "row 2: a quote is never closed"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_ambiguous_or_wrong_names_its_row(tmp_path, content, message):
    with pytest.raises(rfem.RfemError, match=message):
        read(tmp_path, content)


def test_a_missing_column_is_left_to_its_default(tmp_path):
    with pytest.warns(rfem.RfemWarning, match="no column for 'alpha'"):
        assert read(tmp_path, "s\n0.5\n") == [[0.5]]


def test_thousands_are_read_once_the_decimal_mark_is_known(tmp_path):
    assert read(tmp_path, "alpha;s\n1.234;2\n", decimal=".") == [[1.234, 2]]
    assert read(tmp_path, "alpha;s\n1.234,5;2\n") == [[1234.5, 2]]


@given(st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=5))
def test_numbers_survive_decimal_commas(tmp_path, rows):
    text = "".join(f"{a!r};{b!r}\n" for a, b in rows).replace(".", ",")
    assert read(tmp_path, "alpha;s\n" + text) == [list(row) for row in rows]


def test_text_never_becomes_a_formula():
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "  =1", "＝1"]
    assert [escape_formula(text) for text in risky] == [f"'{text}" for text in risky]
    assert [escape_formula(text) for text in ("-2.5", "steel", "")] == ["-2.5", "steel", ""]


@pytest.mark.parametrize("last_note", ['"c"', '5"'])
def test_a_stray_quote_takes_in_no_rows(tmp_path, last_note):
    (tmp_path / "cases.csv").write_text(f'k,note\n1,"big\n2,b\n3,{last_note}\n4,d\n')
    with pytest.raises(rfem.RfemError, match="row 2: a quote opens there.*up to 4"):
        Spreadsheet(tmp_path / "cases.csv", ["k"])
    (tmp_path / "cases.csv").write_text('k,note\n1,"big\n2\nand more, too"\n4,d\n')
    assert [row.values for row in Spreadsheet(tmp_path / "cases.csv", ["k"])] == [[1], [4]]
