"""What a column's cells become: numbers, labels, truth values or dates."""

import re

import numpy as np
import pandas as pd
import pytest

from glmmvb.errors import DataError, GlmmvbWarning


@pytest.fixture(params=["", "\n# the end\n"], ids=["whole lines", "row by row"])
def column(request, read_text):
    """Read cells, separated here by |, as one column of a file. `beside` fills another column."""

    def column(cells, name="x", delimiter=",", beside="1"):
        others = beside.split("|")
        quoted = [f'"{cell}"' if delimiter in cell else cell for cell in cells.split("|")]
        rows = [f"{others[row % len(others)]}{delimiter}{cell}" for row, cell in enumerate(quoted)]
        return read_text("\n".join([f"y{delimiter}{name}", *rows]) + request.param, [name])[name]

    return column


@pytest.mark.parametrize(
    ("cells", "delimiter", "beside", "numbers"),
    [
        ("1e3|-2.5E-1|+4|.5", ",", "1", [1000, -0.25, 4, 0.5]),
        ("−1.5|2", ",", "1", [-1.5, 2]),
        ("1.234|2.345", ",", "1", [1.234, 2.345]),
        ("1,234|2,345", ";", "1", [1.234, 2.345]),
        ("1,234.5|2,345", ",", "1", [1234.5, 2345]),
        ("1,234|12.5", ",", "1", [1234, 12.5]),
        ("1,234|12", ",", "0.5", [1234, 12]),
        ("1.234,5|2.345", ";", "1", [1234.5, 2345]),
        ("1.234|12|13", ";", "0,5|1,5|2,5", [1234, 12, 13]),
        ("1 234,5|1\u202f000", ";", "1", [1234.5, 1000]),
        ("1'234.5|2", ";", "1", [1234.5, 2]),
        ("1|none|n.a.|2", ",", "1", [1, np.nan, np.nan, 2]),
        ("1|Inf|-inf", ",", "1", [1, np.inf, -np.inf]),
    ],
)
def test_numbers(cells, delimiter, beside, numbers, column):
    found = column(cells, delimiter=delimiter, beside=beside)
    assert found.dtype.kind in "if"
    np.testing.assert_allclose(found, numbers, rtol=1e-15)


@pytest.mark.parametrize(
    ("cells", "delimiter", "beside"),
    [
        ("1,234|12", ",", "1"),
        ("1,234|12", "\t", "1"),
        ("1.234|12", ";", "1"),
        ("1,234|12", ";", "1.5"),
        # One slip of the keyboard must not multiply the other numbers by 1,000.
        ("1.234|2.345|1,5", ",", "0.5"),
        ("1.234|2.345|1,5", "\t", "1"),
        ("1.234|2.345|3.456", "\t", "1|2|1,5"),
        ("1,234|2,345|1.5", ";", "0,5"),
    ],
)
def test_an_ambiguous_mark_is_not_guessed(cells, delimiter, beside, column):
    with pytest.raises(DataError, match="line 2: column 'x'.*could mark decimals or thousands"):
        column(cells, delimiter=delimiter, beside=beside)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("1|2|missing|4", "line 4: column 'x' has 'missing', which is not a number"),
        ("0|0|0|yes|no|0", "line 5: column 'x' has 'yes'"),
        ("0.5|<0.1|0.7", "has '<0.1'"),
        ("(1.5)|(2)|3|(4)", "has '(1.5)'. If that is a negative number"),
        ("1.5-|2-|3|4-", "has '1.5-'. If that is a negative number"),
        ("1|-|2", "has '-'"),
        ("1.5|2.5|3,5", "Use one decimal mark"),
        ("1|#DIV/0!", "a spreadsheet's error"),
        ("5%|12%", "Remove the '%'"),
        ("$5|$12.50", "Remove the '$'"),
        ("|".join(f"{n} kg" for n in range(60, 75)), "Remove the 'kg'"),
        ("10:30|11:45", "a time"),
        ("01/02/2024|03/04/2024", "unclear order of day and month"),
        ("2024-01-02|2024-02-30", "has '2024-02-30', a date that cannot be read"),
        ("2024-01-02|2024-02-03|soon", "has 'soon', which is not a date"),
    ],
)
def test_near_numbers_never_become_a_factor(cells, message, column):
    with pytest.raises(DataError, match=re.escape(message)):
        column(cells)


def test_a_number_among_words_gets_a_warning(column):
    with pytest.warns(GlmmvbWarning, match=r"has '3' among words.*factor\(x\)"):
        assert column("low|high|3|low").tolist() == ["low", "high", "3", "low"]


@pytest.mark.parametrize("cells", ["None|Mild|None", "10 mg|20 mg", "F|M", "T|F", "a|A"])
def test_words_stay_as_typed(cells, column):
    assert column(cells).tolist() == cells.split("|")


def test_truth_values(column):
    assert column("TRUE|false|True").tolist() == [True, False, True]
    assert column("TRUE|NA|FALSE").tolist() == [True, pd.NA, False]


@pytest.mark.parametrize(
    "cells", ["2024-01-02|2024-03-25", "02.01.2024|25.03.2024", "1/2/2024|3/25/2024", "02jan2024|25mar2024"]
)
def test_dates(cells, column):
    assert column(cells).tolist() == [pd.Timestamp(2024, 1, 2), pd.Timestamp(2024, 3, 25)]


@pytest.mark.parametrize(
    "cells", ["007|7|12", "1.1|1.10", "1e3|1000", "12|12a", "12345678901234567890|12345678901234567891"]
)
def test_ids_that_numbers_would_change_stay_as_typed(cells, column):
    assert column(cells, "id").tolist() == cells.split("|")


def test_plain_ids_become_numbers(column):
    assert column("10|2.0|-3", "id").tolist() == [10, 2, -3]
    assert column("9007199254740993|NA|9007199254740992", "id").tolist() == [2**53 + 1, pd.NA, 2**53]
    assert column('="007"|="012"', "id").tolist() == ["007", "012"]


def test_ids_that_a_spreadsheet_rounded_are_refused(column):
    with pytest.raises(DataError, match="rounded this id"):
        column("1.23457E+11|1.23457E+11|1.23458E+11", "id")


@pytest.mark.parametrize("word", ["unknown", "?", "-", "null"])
def test_a_word_among_many_numeric_ids_gets_a_warning(word, column):
    with pytest.warns(GlmmvbWarning, match=re.escape(f"line 22: column 'id' has {word!r} among numbers")):
        assert column("|".join([*map(str, range(20)), word]), "id").iloc[-1] == word
    assert column(f"10|20|{word}", "id").tolist() == ["10", "20", word]
