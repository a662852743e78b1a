from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_agent.errors import BadInputError
from edge_agent.formats.tables import as_text, find_table, from_text


def table(text):
    return find_table(Path("t.csv"), iter(text.splitlines(keepends=True)), "name")[0]


def test_rows_keep_their_line_numbers():
    found = table('Title\nName, Note\na,"two\nlines"\n\nName, Note\nb\n')
    assert found.header == ["name", "note"]
    assert list(found.rows) == [(3, ["a", "two\nlines"]), (7, ["b", ""])]


def test_a_row_that_holds_the_columns_name_is_no_header():
    assert table("time,field\n1,name\n") is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,a\nx,1\nx,1,2\n", "line 3: 3 cells"),
        ('name,a\n"x,1\ny,2\n', "line 2: broken quoting"),
        ('name\ta\nx\t"1\ny\t2\n', "line 2: broken quoting"),
    ],
)
def test_no_row_is_lost_in_silence(text, cause):
    with pytest.raises(BadInputError, match=cause):
        list(table(text).rows)


@pytest.mark.parametrize(
    ("delimiter", "cell", "plain"),
    [
        (",", "0,5", "0.5"),
        (";", "1,500", "1.500"),
        ("\t", "1,500", "1,500"),
        (",", "1.500", "1.500"),
        (",", "1,234,567.5", "1234567.5"),
        (";", "1.234,5", "1234.5"),
        (";", "1\xa0234", "1234"),
        (";", "01.02.2026", "01.02.2026"),
    ],
)
def test_numbers_are_rewritten_only_where_they_are_clear(delimiter, cell, plain):
    assert table(f"name{delimiter}a\n").number(cell) == plain


@given(st.text("=+-@'a\t", max_size=4))
def test_a_name_is_written_as_text_and_read_back_whole(name):
    assert not as_text(name).startswith(("=", "+", "-", "@", "\t"))
    assert from_text(as_text(name)) == name
