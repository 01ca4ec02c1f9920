"""Workbooks, Stata and Parquet files, and folders."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from glmmvb.errors import DataError, GlmmvbWarning

WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "offset.xlsx": lambda frame, path: frame.to_excel(path, startrow=3, startcol=2),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "118.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "parquet": lambda frame, path: frame.set_axis(frame.index.astype(str)).to_parquet(path),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_gives_the_clean_table(kind, clean, tmp_path, read, same):
    holed = clean.mask(np.eye(*clean.shape, k=-3, dtype=bool) & (clean.columns != "id"))
    WRITERS[kind](holed, tmp_path / f"table.{kind}")
    same(read(tmp_path / f"table.{kind}"), holed)


@pytest.mark.parametrize("kind", ["xlsx", "118.dta", "parquet"])
def test_content_outranks_the_extension_and_damage_is_named(kind, load, tmp_path, read, same):
    frame, path = load("epilepsy")[:40], tmp_path / f"table.{kind}"
    WRITERS[kind](frame, path)
    (tmp_path / "misnamed.csv").write_bytes(path.read_bytes())
    same(read(tmp_path / "misnamed.csv"), frame)
    path.write_bytes(path.read_bytes()[: -path.stat().st_size // 4])
    with pytest.raises(DataError, match="table.* is not a readable"):
        read(path)


def test_a_format_that_is_not_read_says_what_to_do(tmp_path, read):
    (tmp_path / "table.ods").write_bytes(b"PK\x03\x04")
    with pytest.raises(DataError, match="a .ods file. Save it as CSV"):
        read(tmp_path / "table.ods")


@pytest.fixture
def read_sheets(tmp_path, read):
    def read_sheets(edit=lambda sheet: None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        edit(sheet)
        book.save(tmp_path / "book.xlsx")
        return read(tmp_path / "book.xlsx", ["id", "y"])

    return read_sheets


def test_the_sheet_with_the_columns_is_read(read_sheets):
    table = [["Trial 7"], [], [" id ", "y"], ["007", 1.234], [], ["7", "#N/A"], ["Source: our records"]]
    found = read_sheets(notes=[["About", "this file"]], data=table)
    assert found.fillna(-1).to_dict("list") == {"id": ["007", "7"], "y": [1.234, -1]}
    with pytest.warns(GlmmvbWarning, match="only sheet 'a' was read, though 'b'"):
        read_sheets(a=table, b=table)


def test_an_id_keeps_the_zeros_that_its_cell_shows(read_sheets):
    found = read_sheets(lambda sheet: setattr(sheet["A2"], "number_format", "000"), a=[["id", "y"], [7, 1]])
    assert found["id"].tolist() == ["007"]


def test_a_cell_merged_down_a_column_serves_each_of_its_rows(read_sheets):
    def merge(sheet):
        for cells in ("A1:B1", "A3:A5"):
            sheet.merge_cells(cells)

    found = read_sheets(merge, a=[["Trial"], ["id", "y"], [1, 4], [None, 5], [None, 6], [2, 7]])
    assert found.to_dict("list") == {"id": [1, 1, 1, 2], "y": [4, 5, 6, 7]}


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("lost", "sheet 'a', row 4: column 'y' has 'lost'"),
        (datetime.date(2024, 5, 1), "row 4: column 'y' has '2024-05-01"),
        ("1,5", "could mark decimals or thousands"),
    ],
)
def test_a_stray_cell_among_a_sheets_numbers(cell, message, read_sheets):
    with pytest.raises(DataError, match=message):
        read_sheets(a=[["id", "y"], [1, 1.234], [1, 2.345], [2, cell]])


def test_stata_types(tmp_path, read):
    frame = pd.DataFrame({"id": [1.0, 2, 3], "x": np.float32([0.3, 1.1, np.nan]), "arm": np.int8([2, 1, 2])})
    labels = {"arm": {1: "placebo", 2: "drug"}, "age": {99: "refused"}}
    frame.assign(age=[30, 99, 41]).to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    found = read(tmp_path / "a.dta", ["id", "x", "arm"])
    assert found["id"].dtype == np.int64
    assert found["x"].tolist()[:2] == [0.3, 1.1]
    assert found["arm"].tolist() == ["drug", "placebo", "drug"]
    assert found["arm"].cat.categories.tolist() == ["placebo", "drug"]
    with pytest.raises(DataError, match="observation 2: column 'age' has 'refused'"):
        read(tmp_path / "a.dta", ["age"])


@pytest.fixture
def read_folder(tmp_path, read):
    def read_folder(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(content)
        return read(tmp_path)

    return read_folder


def test_a_folders_files_are_matched_by_column_name(read_folder):
    files = {"a.csv": "id,y\n7,1\n", "b.csv": "y;id\n2,5;007\n", "c.csv": "id,y\n8,\n", "d.csv": "id,y\n"}
    found = read_folder(files | {"README.txt": "notes", ".hidden.csv": "x", "_SUCCESS": ""})
    assert found.fillna(-1).to_dict("list") == {"id": ["7", "007", "8"], "y": [1, 2.5, -1]}


def test_partitioned_parquet(load, tmp_path, read, same):
    owls = load("owls")
    owls.to_parquet(tmp_path, partition_cols=["SexParent", "BroodSize"])
    order = list(owls.columns)
    same(*(frame[order].sort_values(order, ignore_index=True) for frame in (read(tmp_path), owls)))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "has no CSV"),
        ({"a.csv": "id,y\n1,2\n", "b.csv": "id,x\n1,2\n"}, "b.csv has no column 'y'"),
        ({"a.csv": "id,y\n1,2\n", "b.csv": "id,y\n1,lost\n"}, "numbers in .*a.csv but text in .*b.csv"),
    ],
)
def test_files_that_do_not_match(files, message, read_folder):
    with pytest.raises(DataError, match=message):
        read_folder(files)
