"""`update` pairs nothing kept with other rows, levels or coefficients, and ignores no subtraction."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_series_equal
from results.example_fits import table

import glmmvb
from glmmvb import ArgumentError, Control, GlmmvbWarning, Prior, glmer_vb
from glmmvb.formula.editing import update_formula

FIELD = table("sim_field")
FORMULA = "count ~ a + x + (1 | block)"


def quick(data, formula=FORMULA, **options):
    return glmer_vb(formula, data, "poisson", control=Control(refine=False), **options)


def shuffled(frame):
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.mark.parametrize("kind", [np.array, list, pd.Series])
@pytest.mark.parametrize(("argument", "column"), [("offset", "log_area"), ("weights", "w")])
def test_an_array_is_not_paired_with_other_rows(argument, column, kind):
    fit = quick(FIELD, **{argument: kind(FIELD[column])})
    for data in (shuffled(FIELD), FIELD.iloc[1:], FIELD.sort_values(["block", "x"]).reset_index(drop=True)):
        with pytest.raises(ArgumentError, match=f"same rows in the same order. Give {argument}= again"):
            fit.update(data=data)
    again = fit.update(data=shuffled(FIELD), **{argument: kind(shuffled(FIELD)[column])})
    assert_series_equal(again.fixef(), fit.fixef(), rtol=1e-4)


def test_the_same_rows_are_known_in_any_container(tmp_path):
    fit = quick(FIELD, offset=FIELD.log_area.to_numpy())
    FIELD.to_csv(tmp_path / "rows.csv", index=False)
    retyped = FIELD.astype({"a": "category", "count": float, "block": str}).set_axis(FIELD.index + 7)
    stream = pa.Table.from_pandas(FIELD).to_reader()
    for data in (retyped, pl.from_pandas(FIELD), tmp_path / "rows.csv", stream):
        assert_series_equal(fit.update(data=data).fixef(), fit.fixef(), rtol=1e-4)


def test_columns_may_change_while_the_others_tell_the_rows_apart(tmp_path):
    frame = FIELD.drop_duplicates(["block", "x"]).sort_values("block").reset_index(drop=True)
    fit, edited = quick(frame, offset=frame.log_area.to_numpy()), frame.assign(count=frame["count"] + 1)
    assert_series_equal(fit.update(data=edited).fixef(), quick(edited, offset="log_area").fixef())
    frame.to_csv(tmp_path / "rows.csv", index=False)
    smaller = fit.update("w ~ 1 + (1 | block)", data=tmp_path / "rows.csv")
    assert list(smaller._state.frame) == ["block", "w"]
    # The new model's only old column is as it was, yet the rows have moved within their blocks.
    with pytest.raises(ArgumentError, match="same rows"):
        fit.update("w ~ 1 + (1 | block)", data=frame.sort_values(["block", "x"]).reset_index(drop=True))


def test_rows_that_moved_in_place_or_in_their_file_are_noticed(tmp_path):
    frame, columns, path = (
        FIELD.copy(),
        {name: FIELD[name].to_numpy(copy=True) for name in FIELD},
        tmp_path / "rows.csv",
    )
    FIELD.to_csv(path, index=False)
    fits = [quick(data, offset=FIELD.log_area.to_numpy()) for data in (frame, columns, path)]
    frame.iloc[:] = shuffled(frame)
    for name, values in columns.items():
        values[:] = frame[name]
    frame.to_csv(path, index=False)
    for fit in fits:
        with pytest.raises(ArgumentError, match="same rows"):
            fit.update(". ~ . + b")


def test_a_loaded_fit_keeps_its_array_and_knows_its_rows(tmp_path):
    offset = FIELD.log_area.to_numpy(copy=True)
    fit = quick(FIELD, offset=offset)
    offset.sort()
    fit.save(tmp_path / "fit.zip", data=True)
    for each in (fit, glmmvb.load(tmp_path / "fit.zip")):
        assert_series_equal(each.update(data=FIELD).fixef(), fit.fixef(), rtol=1e-4)
        with pytest.raises(ArgumentError, match="same rows"):
            each.update(data=shuffled(FIELD))


def test_unlabelled_contrasts_and_priors_are_not_paired_with_other_names():
    turned = FIELD.assign(a=pd.Categorical(FIELD.a, ["a3", "a2", "a1"]))
    matrix = np.array([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]])
    fit = quick(FIELD, contrasts={"a": matrix})
    with pytest.raises(ArgumentError, match=r"contrast matrix of a goes by position.*Give contrasts= again"):
        fit.update(data=turned)
    assert fit.update(". ~ . + b", data=shuffled(FIELD)).nobs == len(FIELD)
    labelled = quick(FIELD, contrasts={"a": pd.DataFrame(matrix, ["a1", "a2", "a3"])})
    assert_series_equal(labelled.update(data=turned).fixef(), fit.fixef(), rtol=1e-4)

    fit = quick(FIELD, prior=Prior(beta_variance=[10, 0.01, 10, 10]))
    for change in ({"data": turned}, {"formula": ". ~ . - x + area"}):
        with pytest.raises(ArgumentError, match=r"beta_variance goes by position.*Give prior= again"):
            fit.update(**change)
    assert fit.update(data=turned, prior=None).nobs == fit.update(data=shuffled(FIELD)).nobs
    with pytest.raises(ArgumentError, match="scale of block goes by position"):
        quick(FIELD, "count ~ (x | block)", prior=Prior(scale=[1, 0.1])).update(". ~ (area | block)")


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (". ~ . - Typo + z", "Typo"),
        (". ~ . + z - Typo", "Typo"),
        (". ~ . - x - Typo", "Typo"),
        (". ~ . - (x + Typo)", "Typo"),
        (". ~ (. - Typo) + z", "Typo"),
        (". ~ . - x:a + z", "x:a"),
        (". ~ . - (1 | h) + (1 | k)", r"\(1 \| h\)"),
        (". ~ . - offset(n) + z", r"offset\(n\)"),
    ],
)
def test_a_subtraction_that_removes_nothing_is_named(change, named):
    with pytest.warns(GlmmvbWarning, match=f"Subtracting {named} removes nothing"):
        update_formula("y ~ a + x + (1 | g)", change)


@pytest.mark.parametrize(
    "change",
    [
        ". ~ . - x + z",
        ". ~ . - 1",
        ". ~ . - a*x",
        ". ~ . + (a + x)^2 - a:x + z",
        ". ~ . + z",
        ". ~ . + z*a - z",
    ],
)
def test_one_that_removes_something_is_quiet(change):
    assert update_formula("y ~ a + x - w + (1 | g)", change) != "y ~ a + x + (1 | g)"
