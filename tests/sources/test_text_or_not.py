"""Cells that only look missing, or only look like faulty numbers: quoted NAs, bands and formulas."""

import csv
import zipfile

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pytest

from glmmvb import DataError, GlmmvbWarning, build_design
from glmmvb.sources.chunks import read_chunks
from glmmvb.sources.tables import read_table


@pytest.fixture
def frame(load):
    return load("epilepsy")[["id", "y", "Base"]]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("glmmvb.sources.chunks.SAMPLE_BYTES", 1500)
    monkeypatch.setattr("glmmvb.sources.chunks.CHUNK_BYTES", 1500)


@pytest.mark.parametrize(
    ("word", "delimiter", "end"),
    [("NA", ",", ""), ("N/A", ";", "# the end\n"), ("NULL", "\t", ""), ("NA", " ", "")],
)
def test_a_quoted_na_is_a_level_and_a_bare_one_is_missing(word, delimiter, end, frame, tmp_path, opened):
    cells = np.array(['"AS"', f'"{word}"', '"EU, ""NA"" too"', word])[frame.index % 4]
    rows = [("region", "y", "id"), *zip(cells, frame.y.astype(str), frame.id.astype(str))]
    (path := tmp_path / "a.csv").write_text("".join(delimiter.join(row) + "\n" for row in rows) + end)
    design = opened("y ~ region + (1 | id)", path).design
    assert design.fixed_names[1:] == ['regionEU, "NA" too', f"region{word}"]
    assert design.rows.tolist() == [row for row in range(236) if row % 4 < 3]
    assert word in opened("y ~ (1 | region)", path).design.terms[0].levels


def test_a_file_whose_only_region_is_na(read_text):
    assert read_text('"region","y"\n"NA",1\n"NA",2\n')["region"].tolist() == ["NA", "NA"]


@pytest.mark.parametrize("quoting", [csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
def test_a_file_that_quotes_na_among_numbers_means_missing_by_it(quoting, read_text):
    frame = pd.DataFrame({"id": pd.array([1, 2, None]), "x": [None, 1.5, 2], "site": ["a", None, "b"]})
    found = read_text(frame.to_csv(index=False, quoting=quoting, na_rep="NA"))
    assert found.isna().equals(frame.isna())
    assert [kind.kind for kind in found.dtypes] == ["i", "f", "O"]


def test_where_numbers_are_quoted_too_a_quoted_na_gets_a_warning(read_text):
    with pytest.warns(GlmmvbWarning, match="line 3: column 'region' has 'NA' in quotes"):
        assert read_text('"y","region"\n"1","EU"\n"2","NA"\n')["region"].tolist() == ["EU", "NA"]


def test_statas_text_has_its_own_missing_value(tmp_path):
    pd.DataFrame({"region": ["EU", "NA", ""], "dose": ["1", "NA", "2"]}).to_stata(
        tmp_path / "a.dta", write_index=False
    )
    assert read_table(tmp_path / "a.dta").astype(object).fillna(0).to_dict("list") == {
        "region": ["EU", "NA", 0],
        "dose": [1, 0, 2],
    }


@pytest.mark.parametrize("bands", ["0|1|2|3+", "<5|5-9|10+", "0|1-4|5 to 9|≥10", "<2|2|3|4|5|6|7|8 or more"])
def test_bands_are_a_factor(bands, frame, tmp_path, opened):
    levels = bands.split("|")
    frame["kids"] = [levels[row * len(levels) // 236] for row in frame.index]
    frame.to_csv(tmp_path / "a.csv")
    (tmp_path / "parts").mkdir()
    for at in range(2):
        frame[at * 118 : (at + 1) * 118].to_csv(tmp_path / "parts" / f"{at}.csv")
    wanted = build_design("y ~ factor(kids)", frame, "poisson").X
    assert wanted.shape[1] == len(levels)
    for data in (frame, tmp_path / "a.csv", tmp_path / "parts", dd.from_pandas(frame, 2)):
        np.testing.assert_array_equal(opened("y ~ kids + (1 | id)", data).design.X, wanted)


@pytest.mark.parametrize(
    ("values", "limit", "rows"),
    [
        (np.arange(1, 9) / 10, "<0.1", 3),
        (np.arange(1, 9) / 10, "<0.1", 80),
        (range(1, 9), "<1", 2),
        (range(18, 90), "90+", 20),
    ],
)
def test_a_limit_among_measurements_is_refused(values, limit, rows, frame, tmp_path):
    frame["x"] = [*np.resize(values, 236 - rows).astype(str), *[limit] * rows]
    frame.to_csv(tmp_path / "a.csv")
    for data in (frame, tmp_path / "a.csv"):
        with pytest.raises(DataError, match=limit.rstrip("+") + r".*factor\(x\)"):
            build_design("y ~ x", data, "poisson")


def test_bands_are_no_counts(frame):
    with pytest.raises(DataError, match="y is mostly numbers, but holds '3\\+'"):
        build_design("y ~ Base", frame.assign(y=np.resize(["0", "1", "2", "3+"], 236)), "poisson")


@pytest.fixture
def book(tmp_path):
    """`book(results)` has two formulas in x, each with what a program would store as its result."""

    def book(*results, recalculate=True):
        made = openpyxl.Workbook()
        for row in (["y", "x"], [1, 7], [2, "=A3*2"], [3, "=A4*2"]):
            made.active.append(row)
        made.calculation.fullCalcOnLoad = recalculate
        made.save(tmp_path / "made.xlsx")
        with zipfile.ZipFile(tmp_path / "made.xlsx") as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
            for name in old.namelist():
                text = old.read(name).decode().replace("<v></v>", "<v />").replace("<v/>", "<v />")
                for row, result in enumerate(results, start=3):
                    kind = ' t="str"' * (result == "")
                    text = text.replace(f"><f>A{row}*2</f><v />", f"{kind}><f>A{row}*2</f><v>{result}</v>")
                new.writestr(name, text)
        return tmp_path / "a.xlsx"

    return book


@pytest.mark.parametrize(("results", "cell"), [((), "B3"), ((4,), "B4"), ((0, 0), "B3")])
def test_a_formula_that_was_never_calculated_is_refused(results, cell, book, read):
    with pytest.raises(DataError, match=f"cell {cell} was never calculated. Open the workbook.*save it"):
        next(read_chunks(book(*results)))
    assert read(book(*results), ["y"])["y"].tolist() == [1, 2, 3]


def test_a_formulas_result_may_be_zero_or_empty(book):
    assert read_table(book(0, 6))["x"].tolist() == [7, 0, 6]
    assert read_table(book(0, "", recalculate=False))["x"].fillna(-1).tolist() == [7, 0, -1]
