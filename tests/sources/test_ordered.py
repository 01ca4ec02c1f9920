"""An ordered factor keeps its order from every source, and parts that leave it open give none."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

from glmmvb import DataError, build_design
from glmmvb.families import find_family
from glmmvb.formula.learning.learn import learn_recipe
from glmmvb.formula.parsed import parse
from glmmvb.sources.chunks import read_chunks

GRADES = ["poor", "fair", "good"]
CODES = [2, 0, 1]
FRAME = pd.DataFrame({"grade": pd.Categorical.from_codes(CODES, GRADES, ordered=True)})
POLARS = pl.DataFrame({"grade": pl.Series(list(FRAME["grade"]), dtype=pl.Enum(GRADES))})


def write_spss(path, codes=CODES):
    labels = {"grade": {code: GRADES[code] for code in codes}}
    pyreadstat.write_sav(pd.DataFrame({"grade": codes}), str(path), variable_value_labels=labels)


WRITERS = {
    "a.parquet": lambda path: FRAME.to_parquet(path, row_group_size=1),
    "a.feather": lambda path: FRAME.to_feather(path, chunksize=1),
    "polars.parquet": POLARS.write_parquet,
    "a.dta": FRAME.to_stata,
    "a.sav": write_spss,
    "a.rds": lambda path: path.write_bytes((Path(__file__).parent / "files" / "grades.rds").read_bytes()),
}


def whole(data):
    return build_design("grade ~ 1", data, "ordinal").y - 1


def in_chunks(path):
    formula = parse("grade ~ 1", intercept=True)
    return list(learn_recipe(formula, lambda: read_chunks(path), find_family("ordinal")).family.labels)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_and_a_folder_of_them(name, tmp_path):
    for start in "ab":
        WRITERS[name](tmp_path / (start + name))
    for path, copies in ((tmp_path / f"a{name}", 1), (tmp_path, 2)):
        np.testing.assert_array_equal(whole(path), CODES * copies)
        assert in_chunks(path) == GRADES


@pytest.mark.parametrize(
    "table", [POLARS, POLARS.to_arrow(), pa.table(FRAME)], ids=["enum", "its arrow", "arrow"]
)
def test_a_table(table):
    np.testing.assert_array_equal(whole(table), CODES)


def test_files_that_label_some_codes_each(tmp_path):
    write_spss(tmp_path / "a.sav", [2, 1])
    write_spss(tmp_path / "b.sav", [0, 1])
    np.testing.assert_array_equal(whole(tmp_path), [2, 1, 0, 1])
    assert in_chunks(tmp_path) == GRADES


def test_partitions_that_leave_the_order_open():
    parts = [pd.DataFrame({"grade": pd.Categorical(own, own, True)}) for own in (GRADES[2:], GRADES[:2])]
    with pytest.raises(DataError, match="no order"):
        learn_recipe(parse("grade ~ 1", intercept=True), lambda: parts, find_family("ordinal"))


@pytest.mark.parametrize("layout", ["files", "row groups"])
@pytest.mark.parametrize(
    ("parts", "settled"),
    [
        ([GRADES[1:], GRADES], True),
        ([GRADES[:2], GRADES[1:]], True),
        ([GRADES[2:], GRADES[:2]], False),
        ([GRADES, GRADES[::-1]], False),
    ],
)
def test_parts_with_their_own_categories(parts, settled, layout, tmp_path):
    tables = [pa.table(pd.DataFrame({"grade": pd.Categorical(own, own, ordered=True)})) for own in parts]
    if layout == "files":
        for at, table in enumerate(tables):
            parquet.write_table(table, tmp_path / f"{at}.parquet")
    else:
        with parquet.ParquetWriter(tmp_path / "a.parquet", tables[0].schema) as writer:
            for table in tables:
                writer.write_table(table)
    if settled:
        np.testing.assert_array_equal(
            whole(tmp_path), [GRADES.index(grade) for own in parts for grade in own]
        )
        assert in_chunks(tmp_path) == GRADES
        return
    for read in (whole, in_chunks):
        with pytest.raises(DataError, match=r"no order.*ordered\(grade, levels"):
            read(tmp_path)
