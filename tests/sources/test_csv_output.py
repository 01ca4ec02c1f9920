import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from glmmvb.sources.csv_output import write_csv


def written(frame, **options):
    file = io.StringIO(newline="")
    write_csv(frame, file, **options)
    return file.getvalue()


def cells(text, delimiter=","):
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "＝1", "-inf"])
@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category"])
def test_names_labels_and_cells_are_marked_as_text(text, dtype):
    frame = pd.DataFrame({text: [text]}, index=pd.Index([text], name="unit")).astype(dtype)
    assert cells(written(frame, index=True)) == [["unit", f"'{text}"], [f"'{text}", f"'{text}"]]
    assert frame.iloc[0, 0] == text


def test_numbers_and_ordinary_text_are_unchanged(tmp_path):
    frame = pd.DataFrame({"x": [-1 / 3, np.nan], "id": ["-5", "007"], "a-b": ["é, =1", "x\ry"]})
    write_csv(frame, tmp_path / "out.csv")
    found = cells((tmp_path / "out.csv").read_bytes().decode())
    assert found == [["x", "id", "a-b"], [repr(-1 / 3), "-5", "é, =1"], ["", "007", "x\ry"]]


def test_whole_labels_stay_whole_beside_a_missing_one():
    ids = pd.Series([2**53 + 1, None], dtype=object)
    assert written(pd.DataFrame({"a": ids, "b": ids}), header=False) == f"{2**53 + 1},{2**53 + 1}\n,\n"


@given(st.text('=+-@a ,;\t\r\n"', max_size=8), st.sampled_from(",;\t"))
def test_no_cell_starts_a_formula_under_any_delimiter(text, delimiter):
    rows = cells(written(pd.DataFrame({"n": [1], "a": [text], "b": [text]})), delimiter)
    assert not [cell for row in rows for cell in row if cell.lstrip().startswith(tuple("=+-@"))]
