import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fdotinv import InputError
from fdotinv.io.tables import read_table, write_table


@pytest.fixture
def table_of(tmp_path):
    def read(text, required=("name", "x"), **options):
        (tmp_path / "t.csv").write_text(text)
        return read_table(tmp_path / "t.csv", required, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "name,x\nA,1.5\nB,-2e-3\n",
        "name\tx\nA\t1,5\nB\t-0,002",
        "sep=;\nname;x\nA;1,500\nB;-2,0E-03\n",
        'name,x\n"A","1,5"\n"B","-0,002"\n',
        "Optodes, 3 May; mouse 2\n\n X (mm) , note, NAME \n\n1.5 ,a;b, A\n,,\n\u22120.002,,B\n\n",
        "# name x\nA 1.5\n# moved later\nB   -2D-3\n",
        "name,x,\nA,1.5,\nname,x,\n# a comment\nB,-.002,,\n",
        "name,x,x_mm\n,[mm],\nA,1.5,0\nB,-0.002,0\nTotal,1.498,0\n",
        ",name,x\n0,A,1.5\n1,B,-0.002\n",
    ],
    ids=range(9),
)
def test_a_table_reads_the_same_however_it_was_saved(table_of, text):
    table = table_of(text)
    assert (table.text("name"), table.numbers("x").tolist()) == (["A", "B"], [1.5, -0.002])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234,5", "2,25"], [1234.5, 2.25]),
        (["1,234.5", "1,000"], [1234.5, 1000]),
        (["1,234,567", "2,000"], [1234567, 2000]),
        (["1 234,5", "NA", "", "#DIV/0!"], [1234.5, np.nan, np.nan, np.nan]),
    ],
)
def test_a_column_settles_its_own_decimal_mark(table_of, cells, expected):
    table = table_of("name\tx\n" + "".join(f"A\t{cell}\n" for cell in cells))
    np.testing.assert_array_equal(table.numbers("x"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,y\nA,1\n", "no column 'x' in 'name, y'"),
        ("name,x\n", "no rows"),
        ("name,x\nA,1\n\nB,one\n", "line 4: 'one' in column 'x' is not a number"),
        ("name,x\nA,1,5\n", "line 2: 3 fields under a header of 2"),
        ("name,x\nA,1\nB", "line 3: the row ends before column 'x'"),
        ("name\tx\nA\t1,234\n", "decimal comma or a thousands separator"),
        ("name;x\nA;1,5\nB;1.234\n", "line 3.*unclear"),
        ("name,x,X\nA,1,2\n", "two columns"),
        ('name,x,note\nA,1,"open\nB,2,b\nC,3,c\n', "never closed"),
    ],
    ids=range(9),
)
def test_what_is_unclear_is_refused(table_of, text, message):
    with pytest.raises(InputError, match=message):
        table_of(text).numbers("x")


def test_units_aliases_and_bare_rows(table_of):
    table = table_of("Label,x [cm],y_m\nA,1,2\n", aliases={"label": "name", "y_m": "y"})
    assert [table.unit(column) for column in ("name", "x", "y")] == [None, "cm", "m"]
    assert table_of("name,x\n-,cm\nA,1\n").unit("x") == "cm"
    assert table_of("x\n0,5\n1,25\n", ["x"]).numbers("x").tolist() == [0.5, 1.25]
    assert table_of("name,x\n-,-\nA,\uff11\uff0e\uff15\n").unit("x") is None
    assert table_of("name,x\nA,\uff11\uff0e\uff15\n").numbers("x").tolist() == [1.5]


@pytest.mark.parametrize(
    "text", ["1,2\n3,4\n", "1,2,\n3,4,\n", "sep=;\nRing one\n1;2\n3;4", "# ring\n1 2\n3 4"]
)
def test_bare_rows_may_have_a_title(table_of, text):
    assert table_of(text, ("x", "y"), headerless=True).numbers("y").tolist() == [2, 4]


@pytest.mark.parametrize("text", ["r,theta\n1,2\n", ",x\n0,2\n", "1\n3,4\n", "1,2,3\n"])
def test_bare_rows_that_may_mean_something_else_are_refused(table_of, text):
    with pytest.raises(InputError, match="2 to a row"):
        table_of(text, ("x", "y"), headerless=True)


def test_the_sheet_that_has_the_columns_is_read(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in (["Run 4"], [], ["Name", "X"], [1, 0.1], ["B", "2,5"], ["C"]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx", ("name", "x"))
    assert table.text("name") == ["1", "B", "C"]
    np.testing.assert_array_equal(table.numbers("x"), [0.1, 2.5, np.nan])


def test_text_that_a_spreadsheet_would_run_is_made_inert(tmp_path):
    write_table(tmp_path / "t.csv", {"name": ["=cmd()", "@a", "b"], "x": [-1.5, 2, 3]})
    assert (tmp_path / "t.csv").read_text() == "name,x\n'=cmd(),-1.5\n'@a,2.0\nb,3.0\n"


@given(
    st.lists(
        st.tuples(
            st.text("a\u00e9=+-@'\",;#1 ").map(str.strip), st.floats(allow_nan=False, allow_subnormal=False)
        ),
        min_size=1,
    )
)
def test_what_is_written_reads_back_exactly(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    names, values = map(list, zip(*rows, strict=True))
    write_table(path, {"name": names, "x": values})
    table = read_table(path, ("name", "x"))
    assert (table.text("name"), table.numbers("x").tolist()) == (names, values)


@pytest.mark.parametrize(
    "header", ["a,v (mV)\n-,-", "a,v (mV)\n[-],[-]", "a,v (m V)", "a,v\n-,mV", "a,v (in mV)"]
)
def test_a_unit_is_not_lost_to_a_row_of_dashes_or_to_a_space(tmp_path, header):
    (tmp_path / "t.csv").write_text(f"{header}\n1,2\n")
    table = read_table(tmp_path / "t.csv", ["v"])
    assert (table.unit("a"), table.unit("v"), table.numbers("v").tolist()) == (None, "mV", [2])
