"""Small inputs that often trip mixed-model software.

The figures to be near are lme4's likelihood estimates. Any warning that a test does not expect fails it.
"""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from oracles.agreement import assert_same, assert_same_predictions
from pandas.testing import assert_frame_equal
from scipy.special import expit

from glmmvb import ConvergenceWarning, DataError, FormulaError, GlmmvbWarning, glmer_vb, lmer_vb

EPILEPSY = "y ~ Base + Trt + Visit + (1 | id)"
HERDS = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
OWLS = "SiblingNegotiation ~ FoodTreatment*SexParent + offset(log(BroodSize)) + (1 | Nest)"
SLEEP = "Reaction ~ Days + (Days | Subject)"
TICKS = "TICKS ~ factor(YEAR) + HEIGHT + (1 | BROOD)"
TOENAIL = "sick ~ treatment*time + (1 | patientID)"


def frame_fixture(name):
    return pytest.fixture(lambda load: load(name), name=name)


_epilepsy, _cbpp, _owls, _sleepstudy = map(frame_fixture, ["epilepsy", "cbpp", "owls", "sleepstudy"])


def with_sick(toenail):
    return toenail.assign(sick=toenail.outcome == "moderate or severe")


@pytest.fixture
def toenail(load):
    return with_sick(load("toenail"))


@pytest.fixture(scope="module")
def epilepsy_fit(load):
    return glmer_vb(EPILEPSY, load("epilepsy"), "poisson")


@pytest.fixture(scope="module")
def herds_fit(load):
    return glmer_vb(HERDS, load("cbpp"), "binomial")


@pytest.fixture(scope="module")
def owls_fit(load):
    return glmer_vb(OWLS, load("owls"), "poisson")


@pytest.fixture(scope="module")
def toenail_fit(load):
    return glmer_vb(TOENAIL, with_sick(load("toenail")), "binomial")


def assert_estimate(fit, name, mean, sd, unit=1.0):
    found = fit.posterior().loc[name] * unit
    assert found["mean"] == pytest.approx(mean, abs=0.3 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.2)


def mean_of(fit, name):
    return fit.posterior().loc[name, "mean"]


def is_finite(fit):
    tables = fit.posterior(), fit.ranef_table()[["mean", "sd"]], fit.predict(), [fit.lower_bound]
    return all(np.isfinite(np.asarray(table)).all() for table in tables)


def summary_text(fit):
    return " ".join(str(fit.summary()).split())


def complaints(*arguments):
    """The fit, or None, and the text of its error or warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = glmer_vb(*arguments)
        except DataError as error:
            return None, str(error)
    assert all(issubclass(each.category, GlmmvbWarning) for each in caught)
    return fit, " ".join(str(each.message) for each in caught)


# Offsets


def test_an_infinite_offset_is_an_error_and_not_a_missing_value(owls):
    owls.loc[0, "BroodSize"] = 0
    with pytest.raises(DataError, match="(?s)offset.*finite"):
        glmer_vb(OWLS, owls, "poisson")


@pytest.mark.parametrize("factor", [1, 10, 100, -100])
def test_an_offset_without_its_log_never_gives_silent_nan(owls, factor):
    fit, text = complaints(OWLS.replace("log(BroodSize)", f"{factor}*BroodSize"), owls, "poisson")
    assert "offset" in text or (fit is not None and is_finite(fit))


# Scale


@pytest.fixture(scope="module")
def ticks_fit(load):
    return glmer_vb(TICKS, load("grouseticks"), "poisson")


@pytest.mark.parametrize(("unit", "origin"), [(1e6, 0), (1e-6, 0), (1, 1.7e9)])
def test_a_covariates_unit_and_origin_change_no_prediction(load, ticks_fit, unit, origin):
    ticks = load("grouseticks")
    fit = glmer_vb(TICKS, ticks.assign(HEIGHT=ticks.HEIGHT * unit + origin), "poisson")
    assert_estimate(fit, "HEIGHT", -0.0239, 0.0030, unit)
    assert_same_predictions(fit, ticks_fit)


@pytest.mark.parametrize(("unit", "origin"), [(1, 738_000), (86_400, 0)])
def test_a_random_slope_on_dates_or_seconds(sleepstudy, unit, origin):
    fit = lmer_vb(SLEEP, sleepstudy.assign(Days=sleepstudy.Days * unit + origin))
    assert_estimate(fit, "Days", 10.47, 1.55, unit)
    assert mean_of(fit, "sd_Days|Subject") * unit == pytest.approx(5.9, rel=0.15)
    assert_same_predictions(fit, lmer_vb(SLEEP, sleepstudy))


def test_counts_in_the_millions(epilepsy):
    fit = glmer_vb("y ~ Visit + (1 | id)", epilepsy.query("id != 58").eval("y = y * 1_000_000"), "poisson")
    assert fit.converged
    assert fit.fixef()["Visit"] == pytest.approx(-0.2936, abs=1e-4)
    assert fit.posterior().loc["Visit", "sd"] == pytest.approx(1e-4, rel=0.1)
    assert fit.fixef()["(Intercept)"] == pytest.approx(15.5, abs=0.1)
    assert mean_of(fit, "sd_(Intercept)|id") == pytest.approx(0.92, abs=0.05)


# Names and formulas


def test_columns_may_be_named_like_functions(epilepsy):
    C = 5
    renamed = epilepsy.rename(columns={"Trt": "C", "Base": "scale"})
    fit = glmer_vb("y ~ C + scale(scale) + C(period) + (1 | id)", renamed, "poisson")
    assert_same(fit, glmer_vb("y ~ Trt + scale(Base) + C(period) + (1 | id)", epilepsy, "poisson"))
    assert C == 5


def test_a_misspelt_column_gets_a_suggestion(epilepsy):
    with pytest.raises(FormulaError, match="(?s)Vist.*Visit"):
        glmer_vb(EPILEPSY.replace("Visit", "Vist"), epilepsy, "poisson")


def test_a_double_bar_on_a_factor_gives_no_correlation(owls):
    fit = glmer_vb("SiblingNegotiation ~ FoodTreatment + (FoodTreatment || Nest)", owls, "poisson")
    assert [name[:3] for name in fit.posterior().index[2:]] == ["sd_", "sd_"]
    owls["fed"] = 1 * (owls.FoodTreatment == "Satiated")
    assert_same(fit, glmer_vb("SiblingNegotiation ~ fed + (fed || Nest)", owls, "poisson"))


# Missing values and dtypes


def test_rows_with_missing_values_are_dropped_and_counted(epilepsy):
    formula, gappy = EPILEPSY.replace("Base", "scale(Base)"), epilepsy.astype(float)
    for row, column in [(0, "y"), (0, "Base"), (5, "Base"), (10, "id"), (20, "Age")]:
        gappy.loc[row, column] = np.nan
    gappy = gappy.set_index("period")
    before = gappy.copy(deep=True)
    fit = glmer_vb(formula, gappy, "poisson")
    assert "Number of obs: 233" in summary_text(fit)
    assert "3 rows" in summary_text(fit)
    assert_frame_equal(gappy, before)
    complete = epilepsy.drop([0, 5, 10])
    wanted = glmer_vb(formula, complete, "poisson").predict()
    np.testing.assert_allclose(fit.predict(complete), wanted, atol=0.005)


def test_a_column_with_no_values_is_blamed(epilepsy):
    with pytest.raises(DataError, match="Base") as error:
        glmer_vb(EPILEPSY, epilepsy.assign(Base=np.nan), "poisson")
    assert "id" not in str(error.value).replace("'", " ").split()


def test_an_infinite_covariate_is_named(epilepsy):
    epilepsy.loc[3, "Base"] = np.inf
    with pytest.raises(DataError, match="Base"):
        glmer_vb(EPILEPSY, epilepsy, "poisson")


def with_unused_first_levels(owls):
    columns = ["FoodTreatment", "Nest"]
    return owls.assign(
        **{name: pd.Categorical(owls[name], ["Absent", *sorted(set(owls[name]))]) for name in columns}
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda owls: owls.convert_dtypes(),
        lambda owls: owls.convert_dtypes(dtype_backend="pyarrow"),
        lambda owls: owls.sample(frac=1, random_state=0),
        with_unused_first_levels,
    ],
    ids=["nullable", "pyarrow", "shuffled", "unused levels"],
)
def test_dtypes_and_row_order_change_nothing(owls, owls_fit, change):
    fit = glmer_vb(OWLS, change(owls), "poisson")
    assert_same(fit, owls_fit)
    assert fit.ngroups == {"Nest": 27}
    assert fit.fixef().index[1] == "FoodTreatmentSatiated"


def test_pandas_na_counts_as_missing(owls):
    owls = owls.convert_dtypes()
    for row, column in enumerate(["SiblingNegotiation", "FoodTreatment", "BroodSize", "Nest"]):
        owls.loc[row, column] = pd.NA
    fit = glmer_vb(OWLS, owls, "poisson")
    assert fit.nobs == len(owls) - 4
    assert "4 rows" in summary_text(fit)


# Response coding and weights


@pytest.mark.parametrize("dtype", ["boolean", int, float])
def test_any_coding_of_a_binary_response(toenail, toenail_fit, dtype):
    fit = glmer_vb(TOENAIL, toenail.astype({"sick": dtype}), "binomial")
    assert_same(fit, toenail_fit)
    assert fit.fixef()["time"] < 0


def test_a_text_response_names_its_success(toenail, toenail_fit):
    fit = glmer_vb(TOENAIL.replace("sick", "outcome"), toenail, "binomial")
    (line,) = (line for line in str(fit.summary()).splitlines() if "success" in line.lower())
    assert "none or mild" in line
    sd = np.sqrt(np.diag(fit.vcov()))
    np.testing.assert_allclose((fit.fixef() + toenail_fit.fixef()) / sd, 0, atol=0.1)


def test_binomial_counts_equal_their_single_trials(cbpp, herds_fit):
    cows = cbpp.loc[cbpp.index.repeat(cbpp["size"])]
    cows = cows.assign(ill=cows.groupby(level=0).cumcount().to_numpy() < cows.incidence.to_numpy())
    fit = glmer_vb("ill ~ factor(period) + (1 | herd)", cows, "binomial")
    assert fit.nobs == 842
    assert_same(fit, herds_fit)


def test_a_row_with_no_trials_changes_nothing(cbpp, herds_fit):
    cbpp.loc[len(cbpp)] = {"herd": 1, "incidence": 0, "size": 0, "period": 2}
    assert_same(glmer_vb(HERDS, cbpp, "binomial"), herds_fit)


def test_a_proportion_weighted_by_its_trials(cbpp, herds_fit):
    assert_same(
        glmer_vb("incidence/size ~ factor(period) + (1 | herd)", cbpp, "binomial", weights="size"), herds_fit
    )


@pytest.mark.parametrize("rows", ["herd == 1 and period == 2", "herd == 8"])
def test_a_weight_of_zero_deletes_the_row(cbpp, rows):
    gone = cbpp.eval(rows).to_numpy()
    fit, without = (
        glmer_vb(HERDS, cbpp, "binomial", weights=1.0 - gone),
        glmer_vb(HERDS, cbpp[~gone], "binomial"),
    )
    assert_same(fit, without)
    assert fit.nobs == 55
    assert fit.lower_bound == pytest.approx(without.lower_bound)
    assert is_finite(fit)


@pytest.mark.parametrize(
    ("name", "formula", "family", "words"),
    [
        ("epilepsy", "I(y - 1) ~ Base + (1 | id)", "poisson", "y - 1.*negative"),
        ("owls", "NegPerChick ~ SexParent + (1 | Nest)", "poisson", "NegPerChick.*whole.*offset"),
        (
            "cbpp",
            "cbind(incidence + 9, size - incidence - 9) ~ (1 | herd)",
            "binomial",
            "incidence.*(negative|exceed)",
        ),
        ("cbpp", "incidence/size ~ (1 | herd)", "binomial", "incidence/size.*(trials|weights)"),
        ("verbagg", "resp ~ Anger + (1 | id)", "binomial", "resp.*(3|three)"),
    ],
)
def test_a_response_that_breaks_its_familys_rule(load, name, formula, family, words):
    with pytest.raises(DataError, match=f"(?s){words}"):
        glmer_vb(formula, load(name), family)


# Rank deficiency


@pytest.mark.parametrize("column", ["period", "constant"])
def test_an_aliased_column_is_dropped_by_name(epilepsy, epilepsy_fit, column):
    with pytest.warns(GlmmvbWarning, match=column):
        fit = glmer_vb(
            EPILEPSY.replace("Visit", f"Visit + {column}"), epilepsy.assign(constant=3.0), "poisson"
        )
    assert_same(fit, epilepsy_fit)
    assert_same_predictions(fit, epilepsy_fit)


def test_an_empty_cell_drops_the_interaction(owls):
    owls = owls.query("FoodTreatment != 'Satiated' or SexParent != 'Male'")
    with pytest.warns(GlmmvbWarning, match="FoodTreatmentSatiated:SexParentMale"):
        fit = glmer_vb(OWLS, owls, "poisson")
    assert len(fit.fixef()) == 3
    assert np.isfinite(fit.predict(owls)).all()


# Separation, thin groups and singular fits


def separated_fit(column, *arguments):
    """A finite fit, whose warning of separation names `column` alone."""
    with pytest.warns(GlmmvbWarning) as caught:
        fit = glmer_vb(*arguments)
    (text,) = (str(each.message) for each in caught if each.category is not ConvergenceWarning)
    assert f"eparation by {column}:" in text
    assert is_finite(fit)
    return fit


def test_a_period_with_no_cases_is_separated(cbpp):
    cbpp.loc[cbpp.period == 4, "incidence"] = 0
    fit = separated_fit("factor(period)4", HERDS, cbpp, "binomial")
    assert fit.fixef()["factor(period)4"] < 0
    assert_estimate(fit, "factor(period)2", -0.98, 0.30)


@pytest.mark.long
def test_a_copy_of_the_response_is_separated(toenail):
    fit = separated_fit("leak", f"{TOENAIL} + leak", toenail.assign(leak=1 * toenail.sick), "binomial")
    assert fit.fixef()["leak"] > 0


def test_an_arm_with_no_counts_is_separated(epilepsy):
    epilepsy.loc[epilepsy.Trt == 1, "y"] = 0
    assert separated_fit("Trt", EPILEPSY, epilepsy, "poisson").fixef()["Trt"] < 0


def test_thin_and_empty_groups_are_not_separation(epilepsy_fit, herds_fit, toenail_fit):
    assert all(map(is_finite, [epilepsy_fit, herds_fit, toenail_fit]))
    assert epilepsy_fit.ranef()["id"].loc[58].item() == pytest.approx(-1, abs=0.15)
    assert_estimate(epilepsy_fit, "Base", 1.011, 0.101)
    assert_estimate(epilepsy_fit, "Visit", -0.294, 0.101)


def test_one_count_a_group_fits(epilepsy):
    fit = glmer_vb("y ~ Base + Trt + (1 | id)", epilepsy.query("period == 1"), "poisson")
    assert mean_of(fit, "sd_(Intercept)|id") == pytest.approx(0.6, abs=0.1)


def test_one_gaussian_row_a_group_is_blamed(sleepstudy):
    assert "Subject" in complaints("Reaction ~ (1 | Subject)", sleepstudy.query("Days == 0"), "gaussian")[1]


def test_no_variance_between_groups(sleepstudy):
    sleepstudy["Reaction"] -= sleepstudy.groupby("Subject").Reaction.transform("mean")
    fit = lmer_vb("Reaction ~ Days + (1 | Subject)", sleepstudy)
    assert fit.converged
    assert mean_of(fit, "sigma") == pytest.approx(29.5, rel=0.05)
    assert 0 < mean_of(fit, "sd_(Intercept)|Subject") < 29.5 / 4
    assert_estimate(fit, "Days", 10.47, 0.76)


def test_a_single_group_is_refused(sleepstudy):
    with pytest.raises(DataError, match="Subject"):
        lmer_vb("Reaction ~ Days + (1 | Subject)", sleepstudy.query("Subject == 308"))


# Memory


@pytest.mark.parametrize(
    ("terms", "family", "levels"),
    [("(1 | s) + (1 | d)", "gaussian", {"s": 2972, "d": 1128}), ("(1 | s:d)", "poisson", {"s:d": 73_421})],
)
def test_many_levels_need_no_dense_design(load, terms, family, levels):
    ratings = load("insteval")
    tracemalloc.start()
    try:
        fit = glmer_vb(f"y ~ service + {terms}", ratings, family)
        text, predictions, peak = summary_text(fit), fit.predict(ratings), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fit.ngroups == levels
    assert "73421" in text.replace(",", "")
    assert np.isfinite(predictions).all()
    # The interpreter and its libraries take the rest of a gigabyte.
    assert peak < 600e6


# The default prior


def test_a_calendar_origin_does_not_shrink_an_interaction(toenail, toenail_fit):
    fit = glmer_vb(TOENAIL, toenail.assign(time=toenail.time + 2000), "binomial")
    assert_estimate(fit, "treatmentterbinafine:time", -0.137, 0.068)
    assert_same_predictions(fit, toenail_fit)


def test_rare_events_in_pairs():
    rng, pair = np.random.default_rng(0), np.repeat(np.arange(5000), 2)
    x = rng.normal(size=len(pair))
    y = rng.random(len(pair)) < expit(-5.2 + 0.5 * x + rng.normal(size=5000)[pair])
    table = glmer_vb("y ~ x + (1 | pair)", {"y": y, "x": x, "pair": pair}, "binomial").posterior()
    assert table.loc["(Intercept)", "mean"] == pytest.approx(-5.3, abs=0.5)
    assert table.loc["sd_(Intercept)|pair", "lower"] < 1 < table.loc["sd_(Intercept)|pair", "upper"]


@pytest.mark.parametrize("method", ["auto", "ncvmp"])
def test_poisson_clusters_with_a_wide_spread(method):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(200), 5)
    fit = glmer_vb(
        "y ~ (1 | g)",
        {"y": rng.poisson(np.exp(4 * rng.normal(size=200)[g])), "g": g},
        "poisson",
        method=method,
    )
    assert fit.converged
    assert mean_of(fit, "sd_(Intercept)|g") == pytest.approx(4, abs=0.6)
