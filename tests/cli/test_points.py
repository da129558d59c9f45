import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdkeras.cli.points import read_points

CLEAN = "t,x1,x2\n0.5,1200.5,-3\n0,7,0.25\n"


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.replace(",", "   ").encode(),
        CLEAN.replace(",", " ").replace("\n", " \n").encode(),
        b"id,t,x1,x2\n#1,0.5,1200.5,-3,\n#2,0,7,0.25,\n",
        "Prüfung; März\r\n\r\nt;x1;x2;café\r\n0,5;1.200,5;-3;é\r\n;;;\r\n0;7;0,25;\r\n".encode(
            "cp1252"
        ),
        'sep=,\nid, X2 ,T,x_1,note\na,−3,.5,"1,200.5","two\nlines"\n\nb,2.5E-01,0,+7\n'.encode(),
    ],
)
def test_every_way_of_saving_gives_the_same_points(data):
    t, x, _ = read_points(data, 2)
    assert t.tolist() == [0.5, 0]
    assert x.tolist() == [[1200.5, -3], [7, 0.25]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,x1\n0,1\n\n0,abc\n", "row 4, column x1: 'abc'"),
        ("t,x1\n0,\n", "row 2, column x1: the cell is empty"),
        ("t,x1\n0,nan\n", "row 2, column x1"),
        ("t,x1,note\n0,1,a\n,,total\n", "row 3, column t"),
        ("t;x1\n0;1,234\n", "row 2, column x1: '1,234' is 1234 or 1.234.*--decimal"),
        ("t;x1\n0,5;1.5\n", "row 2, column x1"),
        ("t,x1\n0,5,1,5\n", "row 2 has 4 cells"),
        ('t,x1,note\n0,1,"open\n0,2,b\n', "row 2 opens a quotation mark"),
        ("t,x1,X1\n0,1,2\n", "more than one column x1"),
        ("t,x1,x2\n0,1,2\n", "has a column x2"),
        ("t,x0,x1\n0,1,2\n", "has a column x0"),
        ("t,x1,x3\n0,1,2\n", "has a column x3"),
        ("id,t,x1\na,0.5,1\nTotal,0.5,1\n", "row 3 starts with 'Total'"),
        ("id,t,x1\na,0.5,1\n#b,0.5,1\n", "row 3 starts with '#b'"),
        ("t,x1,note\n0.5,1,250,\n", "row 2 has 4 cells.*comma inside a number"),
        ("t    x1   size\n0.5  1    7\n0.5       7\n", "row 3 has 2 cells.*blank"),
        ("t,y\n0,1\n", "no column x1"),
        ("0,1\n", "no header row"),
        ("t,x1\n", "no points"),
    ],
)
def test_a_bad_or_ambiguous_file_is_named_by_row_and_column(text, message):
    with pytest.raises(ValueError, match=message):
        read_points(text.encode(), 1)


def test_the_decimal_mark_can_be_given():
    assert [read_points(b"t;x\n0;1,234\n", 1, mark)[1][0, 0] for mark in ".,"] == [1234, 1.234]


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1),
    st.sampled_from([",.", ";,", "\t.", "\t,"]),
)
def test_any_numbers_come_back_exactly(rows, marks):
    rows = [(0.5, 0.5), *rows]
    lines = [marks[0].join(repr(value).replace(".", marks[1]) for value in row) for row in rows]
    t, x, _ = read_points("\n".join([f"t{marks[0]}x1", *lines]).encode(), 1)
    np.testing.assert_array_equal(np.column_stack([t, x]), rows)
