"""What is refused, and what is warned of, in series, repeated measures and known covariances."""

import numpy as np
import pandas as pd
import pytest
from oracles.structured import pedigree, relatives, series, studies, trial
from plans import STREAMING, fit_with

from glmmvb import (
    ArgumentError,
    Control,
    DataError,
    FormulaError,
    GlmmvbWarning,
    build_design,
    glmer_vb,
    lmer_vb,
)
from glmmvb.formula import limits

A = pedigree(12, 4)
HERD = relatives("gaussian", A)


def with_times(labels):
    data = series("poisson", 10, len(labels), missing=0)
    return data.assign(t=np.array(labels)[data.t.cat.codes])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["week 1", "week 2", "week 10", "week 3"], "out of order"),
        ([0, 1, 2, 6], "unevenly spaced: 2 to 6 counts as one step"),
        (["2020-01-01", "2020-02-01", "2020-09-01"], "unevenly spaced"),
        (["spring", "summer", "autumn"], "alphabetical"),
    ],
)
def test_times_that_may_not_be_as_meant(labels, message):
    with pytest.warns(GlmmvbWarning, match=message):
        build_design("y ~ ar1(0 + factor(t) | id)", with_times(labels), "poisson")


@pytest.mark.parametrize(
    "labels", [[0.1, 0.2, 0.3], ["v1", "v2", "v3"], ["2020-01-01", "2020-02-01", "2020-03-01"]]
)
def test_even_times_are_quiet(labels):
    design = build_design("y ~ ar1(0 + factor(t) | id)", with_times(labels), "poisson")
    assert design.terms[0].Z.shape[1] == 3


def test_a_series_needs_a_factor():
    with pytest.raises(FormulaError, match=r"Write factor\(t\)"):
        glmer_vb("y ~ ar1(0 + t | id)", with_times([1, 2, 3]), "poisson")


def test_two_rows_for_one_visit_are_named():
    data = trial(20)
    data = pd.concat([data, data.iloc[[1]]])
    with pytest.raises(DataError, match=rf"id 0 has rows 1, {len(data) - 1} .* at visit 'v2'"):
        lmer_vb("y ~ arm + us(0 + visit | id)", data, dispformula="~ 0")


def test_no_residual_needs_a_gaussian_response_and_a_term_for_the_visits():
    with pytest.raises(FormulaError, match="leaves no residual"):
        lmer_vb("y ~ arm + (1 | id)", trial(20), dispformula="~ 0")
    with pytest.raises(ArgumentError, match="only a Gaussian"):
        glmer_vb("y ~ arm + us(0 + visit | id)", trial(20), "gamma", dispformula="~ 0")


def test_a_gaussian_effect_a_row_points_to_meta_analysis():
    with pytest.raises(DataError, match=r"meta-analysis.*offset\(log\(se\)\)"):
        lmer_vb("y ~ 1 + (1 | study)", studies(8))


def changed(row, column, value):
    matrix = A.copy()
    matrix.iloc[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (changed(2, 7, 0.9), "not symmetric: for the units 'a0002', 'a0007'"),
        (changed(9, 9, 0.01), "not positive semi-definite"),
        (changed(3, 3, np.nan), "missing or infinite entry in the row 'a0003'"),
        (A.drop(index="a0005", columns="a0005"), "lacks 1 of the data's units: 'a0005'"),
        (A.to_numpy(), "must be a pandas DataFrame"),
        (A.reset_index(), "make that the index"),
        (A.rename(columns={"a0001": "b"}), "same labels on both sides"),
        (A.rename({"a0001": "a0002"}), "more than once"),
        (1 - A * 0 - np.eye(12), "distances"),
    ],
)
def test_a_bad_matrix_gets_its_own_error(matrix, message):
    with pytest.raises((ArgumentError, DataError), match=message):
        lmer_vb("y ~ x + (1 | animal)", HERD, covariances={"animal": matrix})


def test_a_matrix_past_the_limit_is_refused_before_it_is_read():
    size = limits.MAX_RELATED_EFFECTS + 1
    huge = pd.DataFrame(np.broadcast_to(0.0, (size, size)), copy=False)
    with pytest.raises(ArgumentError, match="past the limit"):
        lmer_vb("y ~ x + (1 | animal)", HERD, covariances={"animal": huge})


def test_a_matrix_for_no_factor_is_refused():
    with pytest.raises(ArgumentError, match="not a grouping factor.*animal"):
        lmer_vb("y ~ x + (1 | animal)", HERD, covariances={"animl": A})


def test_clones_make_a_singular_matrix_and_share_their_effect():
    twins = A.iloc[[*range(11), 10], [*range(11), 10]].set_axis(A.index).set_axis(A.index, axis=1)
    effects = lmer_vb("y ~ x + (1 | animal)", HERD, covariances={"animal": twins}).ranef()["animal"]
    assert effects.iloc[10, 0] == pytest.approx(effects.iloc[11, 0], abs=0.01)


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ("ar1(0 + factor(t) | id)", {}, "a series may have 4 times"),
        ("us(0 + factor(t) | id)", {"dispformula": "~ 0"}, "dispformula"),
        ("(1 | id)", {"covariances": {"id": pd.DataFrame(np.eye(40))}}, "covariances="),
    ],
)
def test_data_in_pieces_says_what_it_cannot_take(tmp_path, terms, arguments, message):
    series("gaussian", 40, 6, repeats=100).to_csv(pieces := tmp_path / "rows.csv", index=False)
    with pytest.raises((ArgumentError, DataError), match=message):
        fit_with(
            STREAMING,
            f"y ~ x + {terms}",
            pieces,
            "gaussian",
            control=Control(memory_limit="2MB"),
            **arguments,
        )
