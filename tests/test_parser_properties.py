"""Our own parsers, on generated input, against other parsers and against what was written."""

import csv
import io
import re

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pmm_nb import DataError
from pmm_nb.files.cells import _NUMERIC, _STYLES, _encoded, _runs
from pmm_nb.files.delimited import all_at_once, row_by_row, text_grid
from pmm_nb.files.encodings import as_utf8, western
from pmm_nb.files.marks import is_mark
from pmm_nb.files.rows import grid_contents
from pmm_nb.files.separators import Quoted, split

quick = settings(max_examples=150, derandomize=True, database=None, deadline=None)
PIECES = [",", ",", ";", '"', '"', "\n", "\r\n", "\r", " ", "\t", "a", "é", "1", "2.5", "NA", "#"]
soups = st.lists(st.sampled_from(PIECES), max_size=30).map("".join)
cells = st.lists(st.sampled_from(PIECES), max_size=3).map("".join)
words = st.text("abcXYZé", min_size=1, max_size=6)
numbers = st.floats(-1e12, 1e12) | st.integers(-(10**9), 10**9)


def written(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def table_in(text, decimal=None):
    contents = grid_contents(text_grid(text.encode(), None), decimal, [])
    return [contents.column(position) for position in range(len(contents.names))]


def not_blank(rows):
    return [list(row) for row in rows if "".join(row).strip()]


@quick
@given(soups, st.sampled_from(",;\t"))
def test_any_text_splits_as_the_csv_module_splits_it(text, separator):
    theirs = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    assert [row.cells for row in split(text, separator)] == not_blank(theirs)


@quick
@given(st.lists(st.tuples(words, numbers), min_size=1))
def test_a_cell_knows_whether_it_was_quoted(rows):
    found = split(written(rows, quoting=csv.QUOTE_NONNUMERIC), ",")
    assert [[isinstance(c, Quoted) for c in row.cells] for row in found] == [[1, 0]] * len(rows)


@settings(quick, max_examples=400)
@given(st.lists(st.tuples(cells, cells, cells), min_size=1, max_size=4), st.integers(0, 2), cells)
@example([("", "", " NA")], 0, "")
@example([("", "", "")], 0, "NA")
def test_the_compiled_parser_agrees_or_gives_way(rows, style, tail):
    bare = "\n".join(map(",".join, rows))
    text = (written(rows, quoting=style) if style < 2 else bare) + tail
    if (fast := all_at_once(text.encode(), 0, 3, ",", ["NA"])) is not None:
        slow, _ = row_by_row(split(text, ","), 3, ",", ["NA"])
        first, second = (
            not_blank([(cell or "").strip() for cell in row.values()] for row in table.to_pylist())
            for table in (fast, slow)
        )
        assert first == second


@quick
@given(
    st.lists(st.tuples(words, numbers, numbers), min_size=1, max_size=8),
    st.sampled_from(",;\t| "),
    st.sampled_from(".,"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_a_table_comes_back_exactly(rows, separator, decimal, quoting):
    texts = [[word, *(repr(x).replace(".", decimal) for x in pair)] for word, *pair in rows]
    text = written([["id", "x", "y"], *texts], delimiter=separator, quoting=quoting)
    found = [column.entries.tolist() for column in table_in(text, decimal)]
    assert list(zip(*found, strict=True)) == rows


@quick
@given(st.lists(st.integers(0, 10**7), min_size=1, max_size=4), st.sampled_from(",;\t"))
def test_grouped_thousands_are_right_or_in_doubt(values, separator):
    rows = [["id", "y"], *(["a", f"{value:,}"] for value in values)]
    column = table_in(written(rows, delimiter=separator))[1]
    found = column.entries.tolist()
    assert found == values or column.doubts or found == [text for _, text in rows[1:]]


@quick
@given(soups)
def test_any_text_gives_columns_of_one_length_or_our_own_error(text):
    try:
        lengths = {len(column.entries) for column in table_in(text)}
    except DataError as error:
        assert str(error).endswith(".")
    else:
        assert len(lengths) == 1 and 0 not in lengths


@quick
@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\x1a\ufeff")))
def test_unicode_is_never_guessed_at(text):
    assert western(text.encode()) == text
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32"):
        assert as_utf8(text.encode(encoding), None) == (text.encode(), False)


@pytest.mark.parametrize("mark", ["NA", "<NA>", "NaT", "#N/A", "(null)", "\\N", ".Z", "._", ""])
def test_a_mark_is_missing_among_numbers_in_any_case(mark):
    for text in (mark.upper(), f" {mark.lower()} "):
        assert is_mark(text)
        assert table_in(f"a,b\n1,{text}\n2,3.5\n")[1].entries.isna().tolist() == [True, False]


@quick
@given(st.from_regex("|".join(_STYLES.values()), fullmatch=True))
def test_the_first_look_at_a_column_passes_every_number(text):
    assert re.fullmatch(_NUMERIC, text) and not is_mark(text)


@quick
@given(
    runs=st.lists(st.tuples(st.sampled_from(["", "a", "b", "ab", "ba", "é"]), st.integers(1, 90))),
    width=st.sampled_from([None, 0, 1, 2]),
    skipped=st.integers(0, 9),
)
def test_a_column_is_its_codes_and_its_distinct_texts(runs, width, skipped):
    "With cells of one width in bytes or of several, and starting anywhere in Arrow's buffer."
    texts = [x for x, length in runs if width in (None, len(x.encode())) for _ in range(length)]
    column = pa.array(["xyz"] * skipped + texts, pa.string())[skipped:]
    for chunks in ([column], [column[:70], column[70:]]):
        codes, distinct = _encoded(pa.chunked_array(chunks))
        assert distinct.take(codes).to_pylist() == texts and len(distinct) == len(set(texts))
    if texts:
        values, ends = _runs(column)
        assert np.repeat(values.to_pylist(), np.diff(ends, prepend=0)).tolist() == texts
