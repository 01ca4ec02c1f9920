"""The layout of text files: encodings, delimiters, titles, notes and broken rows."""

import csv
import gzip
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from glmmvb.errors import DataError, GlmmvbWarning
from glmmvb.sources import delimited
from glmmvb.sources.tables import read_table


def text(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def from_r(frame, **options):
    """As R's write.csv gives it: quoted text, and row names from 1."""
    named = frame.set_axis([str(row + 1) for row in range(len(frame))])
    return text(named, index=True, quoting=csv.QUOTE_NONNUMERIC, **options)


def commas(frame):
    return "," * (frame.shape[1] - 1)


FORMS = {
    "clean": text,
    "semicolons and decimal commas": lambda f: text(f, sep=";", decimal=","),
    "semicolons and decimal points": lambda f: text(f, sep=";"),
    "commas and quoted decimal commas": lambda f: text(f, decimal=","),
    "tabs": lambda f: text(f, sep="\t"),
    "tabs and decimal commas": lambda f: text(f, sep="\t", decimal=","),
    "bars": lambda f: text(f, sep="|"),
    "spaces": lambda f: text(f, sep=" "),
    "aligned columns": lambda f: f.to_string(index=False, float_format=lambda x: repr(float(x))),
    "byte-order mark": lambda f: text(f).encode("utf-8-sig"),
    "byte-order mark before a quote": lambda f: text(f, quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "Excel's Unicode text": lambda f: text(f, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 LE without a mark": lambda f: text(f).encode("utf-16-le"),
    "UTF-16 BE without a mark": lambda f: text(f).encode("utf-16-be"),
    "Windows-1252 title": lambda f: ("Größe – März\n" + text(f)).encode("cp1252"),
    "CRLF": lambda f: text(f, lineterminator="\r\n"),
    "CR": lambda f: text(f, lineterminator="\r"),
    "no final line end": lambda f: text(f).rstrip(),
    "title": lambda f: "Trial 7, exported 2024-03-01\n\n" + text(f),
    "padded titles": lambda f: f"Trial 7{commas(f)}\nSite:,Leeds{commas(f)[1:]}\n{commas(f)}\n" + text(f),
    "comments": lambda f: "# made by a script, version 2\n# seed: 1\n" + text(f),
    "sep line": lambda f: "sep=;\n" + text(f, sep=";", decimal=","),
    "empty lines": lambda f: "\n" + text(f).replace("\n", "\n\n", 5) + "\n\n",
    "empty rows": lambda f: text(f).replace("\n", f"\n{commas(f)}\n", 5) + f"{commas(f)}\n",
    "empty columns": lambda f: "".join(f",{line},,\n" for line in text(f).splitlines()),
    "trailing delimiter": lambda f: text(f).replace("\n", ",\n").replace(",\n", "\n", 1),
    "spaces around cells": lambda f: text(f).replace(",", " , ").replace("\n", " \n "),
    "no-break spaces": lambda f: text(f).replace(",", "\u00a0,"),
    "closing note": lambda f: text(f) + "\nSource: the trial's records\n",
    "code fence": lambda f: f"```csv\n{text(f)}```\n",
    "two files joined": lambda f: text(f[:100]) + text(f[100:]),
    "write.csv": from_r,
    "write.csv2": lambda f: from_r(f, sep=";", decimal=","),
    "write.table": lambda f: from_r(f, sep=" ", index_label=False),
    "pandas' index": lambda f: text(f, index=True),
    "gzip": lambda f: gzip.compress(text(f).encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(form, clean, read_text, same):
    same(read_text(FORMS[form](clean)), clean)


@pytest.mark.parametrize("mark", ["", "NA", ".", "#N/A", " NA ", "n/a", "NaN"])
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
@pytest.mark.parametrize("ending", ["", "\n# the end\n"], ids=["whole lines", "row by row"])
def test_missing_marks_in_every_column(mark, options, ending, load, read_text, same):
    owls = load("owls")[:20]
    holed = owls.mask(np.eye(*owls.shape, dtype=bool))
    same(read_text(text(holed, na_rep=mark, **options) + ending), holed)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_accents_survive(encoding, read_text):
    found = read_text("id;Größe\nZürich;1,5\nŠolta €;2\n".encode(encoding))
    assert found.to_dict("list") == {"id": ["Zürich", "Šolta €"], "Größe": [1.5, 2]}


def test_quoted_cells_keep_delimiters_quotes_and_line_breaks(read_text):
    found = read_text('id,y,note\n"a, b",1,"say ""no"""\nc,2,"two\nlines"\nd,3,5" tall\n')
    assert found.to_dict("list") == {
        "id": ["a, b", "c", "d"],
        "y": [1, 2, 3],
        "note": ['say "no"', "two\nlines", '5" tall'],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("id,y\n", "no rows of data"),
        ("1,2\n3,4\n", "Add a header"),
        ("id,y,x\n1,2,3\n1,2\n2,3,4\n", "line 3 has 2 cells, but the header has 3"),
        ("id,y,x\n1,2,3\n1,2,3,5\n2,3,4\n", "line 3 has 4 cells"),
        ("id,y,x\n1,2,3,5\n2,2,3,5\n3,3,4,5\n", "line 2 has 4 cells"),
        ('id,y,x\n1,2,3\n"1,2,3\n2,3,4\n', "line 3: a quotation mark is not closed"),
        ('id,y,x\n1,2,3\n",3,4\n",4,5\n2,3,4\n', "line 3: a quotation mark is not closed"),
        ("id,y,y\n1,2,3\n", "2 columns named 'y'"),
        ("id,y\n1,2\n2,3\nTotal,5\n", "line 4 starts with 'Total'"),
        ("id,y,x\n1,2,3\n2,3,4\n,Total,7\n", "line 4 starts with 'Total'"),
        ("id,y\n1,2\nSubtotal,2\n2,3\nSubtotal,3\n", "line 3: column 'id' has 'Subtotal'"),
        (b"id,y\n1,2\n\0\0\0", "NUL bytes"),
        ("id,y\né,1\n".encode() + "è,2\n".encode("cp1252"), "line 3: the byte 0xe8"),
        (b"\xd0\xcf\x11\xe0 and more", "old or encrypted Excel"),
        (gzip.compress(b"id,y\n1,2\n", mtime=0)[:-9], "not a readable text file"),
    ],
)
def test_a_broken_file_gets_the_cause(content, message, read_text):
    with pytest.raises(DataError, match=re.escape(message)):
        read_text(content)


def test_an_error_counts_the_lines_of_the_file(read_text):
    with pytest.raises(DataError, match="line 4: column 'y'"):
        read_text("Title\nid,y\n1,2\n1,two\n2,3\n")
    with pytest.raises(DataError, match="line 7: column 'y'"):
        read_text('Title\n\nid,y\n"a\nb",2\n\n1,two\n2,3\n')


def test_unused_columns_are_not_judged(read_text):
    found = read_text("id,y,x,x,z\n1,2,oops,1,#REF!\n2,3,1,1,1\n", ["y", "id"])
    assert found.to_dict("list") == {"id": [1, 2], "y": [2, 3]}


def test_a_wrong_name_gets_a_suggestion(tmp_path, read):
    (tmp_path / "visits.csv").write_text("id,Visit\n1,2\n")
    with pytest.raises(DataError, match="no column 'Vist'. Did you mean 'Visit'"):
        read(tmp_path / "visits.csv", ["Vist"])
    with pytest.raises(DataError, match="Did you mean .*visits.csv"):
        read_table(tmp_path / "vists.csv")


def test_late_rows_count_as_much_as_the_first(read_text, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_CELLS", 600)
    start = "id,y,x\n" + "1,2,3\n" * 1500
    assert read_text(start + "007,2.5,\n").iloc[-1].tolist()[:2] == ["007", 2.5]
    with pytest.raises(DataError, match="line 1502: column 'y' has 'lost'"):
        read_text(start + "1,lost,3\n1,2,3\n")


_WORDS = st.text("abé ,;|\t\"'", max_size=6).map(lambda inner: f"w{inner}z")
_NUMBERS = st.floats(-1e9, 1e9, allow_subnormal=False).map(lambda x: round(x, 5))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(
    rows=st.lists(st.tuples(_WORDS, st.integers(-9999, 9999), _NUMBERS), min_size=3, max_size=8),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    ending=st.sampled_from(["", "\n# the end\n"]),
)
def test_what_pandas_writes_is_read_back_or_called_ambiguous(rows, marks, encoding, ending, read_text, same):
    frame = pd.DataFrame(rows, columns=["id", "y", "x"])
    try:
        same(read_text((text(frame, sep=marks[0], decimal=marks[1]) + ending).encode(encoding)), frame)
    except DataError as error:
        assert marks != ",." and "could mark decimals or thousands" in str(error)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(st.lists(st.sampled_from([*',;\t" \n\n\r.-#', "a", "id", "1", "2,5", "NA", "é"]), max_size=25))
def test_any_text_gives_a_table_or_a_message_of_our_own(read_text, pieces):
    try:
        assert len(read_text("".join(pieces))) > 0
    except DataError as error:
        assert error.__cause__ is None
    except GlmmvbWarning as warning:
        assert "column" in str(warning)
