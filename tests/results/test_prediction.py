"""Predictions, fitted values, residuals and simulated responses."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import glmmvb
from benchmarks.coverage import coverage
from glmmvb import ArgumentError, DataError, GlmmvbWarning, glmer_vb

E = "y ~ Base + Trt + Visit + (1 | id)"
H = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
OWLS = "SiblingNegotiation ~ FoodTreatment*SexParent + offset(log(BroodSize)) + (1 | Nest)"
MODELS = {
    "poisson": (E, "epilepsy", "poisson", {}),
    "slopes": ("y ~ Base + Visit + (1 + Visit | id)", "epilepsy", "poisson", {}),
    "owls": (OWLS, "owls", "poisson", {}),
    "negative binomial": (OWLS, "owls", "negative_binomial", {}),
    "logit": (H, "cbpp", "binomial", {}),
    "probit": (H, "cbpp", "binomial", {"link": "probit"}),
    "cloglog": (H, "cbpp", "binomial", {"link": "cloglog"}),
    "gaussian": ("Reaction ~ Days + (Days || Subject)", "sleepstudy", "gaussian", {}),
    "weighted": ("NegPerChick ~ SexParent + (1 | Nest)", "owls", "gaussian", {"weights": "BroodSize"}),
    "crossed": ("diameter ~ 1 + (1 | plate) + (1 | sample)", "penicillin", "gaussian", {}),
    "nested": ("TICKS ~ cHEIGHT + (1 | LOCATION/BROOD)", "grouseticks", "poisson", {}),
}
every_model = pytest.mark.parametrize("name", MODELS)


@pytest.fixture(scope="module")
def model(load):
    """`model(name)` gives a fit and a fresh copy of its data."""
    fits = {}

    def get(name):
        formula, data, family, arguments = MODELS[name]
        if name not in fits:
            fits[name] = glmer_vb(formula, load(data), family, **arguments)
        return fits[name], load(data)

    return get


def with_new_units(fit, frame):
    """A few rows, the last four in units that the fit has not seen."""
    frame = frame.iloc[:: len(frame) // 10].copy()
    for column in {part for group in fit.ngroups for part in group.split(":")}:
        frame[column] = [*frame[column].astype(str)[:-4], "new", "new", "newer", "newest"]
    return frame


def test_transforms_keep_their_fitted_state(load):
    frame = load("sleepstudy")
    fit = glmer_vb("Reaction ~ poly(Days, 2) + (scale(Days) | Subject)", frame, "gaussian")
    whole = fit.predict(frame)
    for part in (frame.iloc[[13]], frame[frame.Days < 3]):
        assert_allclose(fit.predict(part), whole[part.index], rtol=1e-12)


def test_a_subset_with_reversed_categories_and_no_response(model):
    fit, frame = model("owls")
    part = frame[(frame.FoodTreatment == "Satiated") & (frame.SexParent == "Male")]
    part = part.drop(columns="SiblingNegotiation").assign(
        FoodTreatment=pd.Categorical(part.FoodTreatment, ["Satiated", "Deprived"]),
        SexParent=pd.Categorical(part.SexParent, ["Male", "Female"]),
    )
    assert_allclose(fit.predict(part), fit.predict(frame)[part.index], rtol=1e-12)


@pytest.mark.parametrize("allow", [False, True])
def test_an_unseen_level_of_a_fixed_factor_is_an_error(model, allow):
    fit, frame = model("logit")
    with pytest.raises(DataError, match=r"period.*5"):
        fit.predict(frame.head(1).assign(period=5), allow_new_levels=allow)


def test_a_unit_whose_rows_were_all_dropped_is_new(load):
    frame = load("epilepsy")
    frame["y"] = frame.y.where(frame.id != 7)
    fit = glmer_vb(E, frame, "poisson")
    with pytest.raises(DataError, match=r"id.*7.*allow_new_levels"):
        fit.predict(frame)
    values, new = fit.predict(frame, allow_new_levels=True), frame.id == 7
    assert_allclose(values[new], fit.predict(frame, re_form="~0")[new], rtol=1e-12)
    pd.testing.assert_series_equal(values[~new], fit.predict())


@pytest.mark.parametrize("kind", [float, str])
def test_labels_match_as_floats_and_as_text(model, kind):
    fit, frame = model("poisson")
    assert_allclose(fit.predict(frame.astype({"id": kind}), allow_new_levels=True), fit.predict(), rtol=1e-12)


def test_the_index_is_kept_and_a_gap_spoils_one_row(load):
    frame = load("epilepsy")
    rows = frame.iloc[[40, 3, 3, 200, 17]].set_axis(list("baazc"))
    fit = glmer_vb(E, frame.assign(Base=frame.Base.where(frame.index > 1)), "poisson")
    rows.loc["z", "Visit"] = np.nan
    values = fit.predict(rows)
    assert list(values.index) == list("baazc")
    assert_allclose(values, [*fit.predict()[[40, 3, 3]], np.nan, fit.predict()[17]], rtol=1e-12)
    limits = fit.predict(rows, type="response", interval="prediction")
    for table in (limits, fit.predict_draws(rows, 5), fit.simulate(3, newdata=rows)):
        assert (
            table.isna().all(axis=1).tolist() == table.isna().any(axis=1).tolist() == values.isna().tolist()
        )


def test_the_offset_follows_the_new_data(model):
    fit, frame = model("owls")
    rows = frame.head(5)
    doubled = rows.assign(BroodSize=2 * rows.BroodSize)
    assert_allclose(fit.predict(doubled) - fit.predict(rows), np.log(2), rtol=1e-12)
    assert_allclose(fit.predict(doubled, type="response") / fit.predict(rows, type="response"), 2, rtol=1e-12)
    with pytest.raises(ValueError, match="BroodSize"):
        fit.predict(rows.drop(columns="BroodSize"))


def test_the_link_is_the_fixed_part_plus_the_chosen_effects(model):
    fit, frame = model("crossed")
    effects = {group: table["(Intercept)"][frame[group]].to_numpy() for group, table in fit.ranef().items()}
    fixed = fit.fixef().iloc[0]
    assert_allclose(fit.predict(), fixed + effects["plate"] + effects["sample"])
    assert_allclose(fit.predict(frame[["sample"]], re_form="~(1 | sample)"), fixed + effects["sample"])
    assert_allclose(fit.predict(frame[[]], re_form="~0"), np.full(len(frame), fixed))


@every_model
@pytest.mark.parametrize("re_form", [None, "~0", "marginal"])
def test_means_and_limits_match_the_draws(model, name, re_form):
    fit, frame = model(name)
    options = {"type": "response", "re_form": re_form, "allow_new_levels": True}
    rows = with_new_units(fit, frame)
    table, draws = (
        fit.predict(rows, interval="credible", **options),
        fit.predict_draws(rows, 20_000, **options),
    )
    assert_allclose(table["fit"], fit.predict(rows, **options), rtol=1e-12)
    assert (np.abs(table["fit"] - draws.mean(axis=1)) < 0.06 * draws.std(axis=1)).all()
    assert_allclose(draws.lt(table["lower"], axis=0).mean(axis=1), 0.025, atol=0.009)
    assert_allclose(draws.gt(table["upper"], axis=0).mean(axis=1), 0.025, atol=0.009)


@every_model
def test_prediction_limits_match_simulated_responses(model, name):
    fit, frame = model(name)
    rows = with_new_units(fit, frame)
    table = fit.predict(rows, type="response", interval="prediction", level=0.9, allow_new_levels=True)
    responses = fit.simulate(20_000, newdata=rows, re_form=None, allow_new_levels=True)
    if "size" in rows:
        responses = responses.div(rows["size"], axis=0)
    for limit, share in ((table["lower"], 0.05), (table["upper"], 0.95)):
        assert responses.lt(limit, axis=0).mean(axis=1).max() < share + 0.012
        assert responses.le(limit, axis=0).mean(axis=1).min() > share - 0.012


def test_prediction_intervals_cover_new_responses():
    assert coverage(30)["mean"].between(0.92, 0.98).all()


def test_limits_carry_the_correlation_of_fixed_and_random_effects(model):
    """A sample's mean is known to sigma / sqrt(24), though the intercept and its effect are each vague."""
    fit, frame = model("crossed")
    table, posterior = (
        fit.predict(frame.head(1), re_form="~(1 | sample)", interval="credible"),
        fit.posterior(),
    )
    sd = np.hypot(*posterior.loc[["sigma", "sd_(Intercept)|plate"], "mean"]) / np.sqrt(24)
    assert posterior.loc["(Intercept)", "sd"] > 3 * sd
    assert (table["upper"] - table["lower"]).item() == pytest.approx(2 * 1.96 * sd, rel=0.1)


def test_the_population_average_under_a_log_link(model):
    fit, frame = model("poisson")
    draws, row = fit.draws(20_000), frame.iloc[0]
    eta = draws["(Intercept)"] + sum(draws[name] * row[name] for name in ("Base", "Trt", "Visit"))
    value = fit.predict(frame.head(1).drop(columns="id"), type="response", re_form="marginal").item()
    assert value == pytest.approx(np.exp(eta + draws["sd_(Intercept)|id"] ** 2 / 2).mean(), rel=0.005)


@settings(max_examples=25)
@given(st.sampled_from(["slopes", "logit", "crossed"]), st.lists(st.integers(0, 9), min_size=1), st.data())
def test_a_row_does_not_depend_on_the_others(model, name, chosen, data):
    fit, frame = model(name)
    rows = with_new_units(fit, frame)
    options = {"type": "response", "allow_new_levels": True}
    options["re_form"] = data.draw(st.sampled_from([None, "~0", "marginal"]))
    interval = data.draw(st.sampled_from(["credible", "prediction"]))
    for ask in (
        lambda some: fit.predict(some, interval=interval, **options),
        lambda some: fit.predict_draws(some, 10, **options),
    ):
        assert_allclose(ask(rows.iloc[chosen]), ask(rows).iloc[chosen], rtol=1e-9)


def test_many_rows_need_no_array_of_draws(model):
    fit, frame = model("poisson")
    rows = frame.iloc[np.arange(100_000) % len(frame)]
    tracemalloc.start()
    table = fit.predict(rows, type="response", interval="credible")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * len(rows)
    assert_allclose(table.tail(300), fit.predict(type="response", interval="credible").loc[rows.index[-300:]])


@pytest.mark.parametrize("name", ["logit", "crossed"])
def test_a_fit_saved_without_its_data_predicts(model, name, tmp_path):
    fit, frame = model(name)
    fit.save(tmp_path / "fit.zip")
    loaded, options = glmmvb.load(tmp_path / "fit.zip"), {"type": "response", "interval": "prediction"}
    assert_frame_equal(loaded.predict(frame, **options), fit.predict(**options))
    assert_frame_equal(loaded.simulate(newdata=frame), fit.simulate())
    for call in (loaded.predict, loaded.fitted, loaded.residuals, loaded.simulate, loaded.check):
        with pytest.raises(DataError, match="data=True"):
            call()


def test_new_data_may_be_any_table_or_none_of_its_rows(model, tmp_path):
    fit, frame = model("poisson")
    frame.to_csv(tmp_path / "new.csv", index=False)
    for table in (pl.from_pandas(frame), frame.to_dict("list"), tmp_path / "new.csv"):
        assert_allclose(fit.predict(table), fit.predict(), rtol=1e-9)
    assert fit.predict(frame.head(0), type="response", interval="prediction").shape == (0, 3)
    assert fit.simulate(2, newdata=frame.head(0)).shape == (0, 2)


def test_trials_come_from_the_formula_or_an_argument(model):
    fit, frame = model("logit")
    options = {"type": "response", "interval": "prediction"}
    bare = frame[["period", "herd"]]
    assert_frame_equal(fit.predict(frame.drop(columns="incidence"), **options), fit.predict(**options))
    assert_frame_equal(fit.predict(bare, trials=frame["size"], **options), fit.predict(**options))
    assert fit.simulate(200, newdata=bare, trials=3).max().max() == 3
    with pytest.raises(DataError, match=r"trials.*'size'"):
        fit.predict(bare, **options)
    with pytest.raises(DataError, match="trials= is not a whole"):
        fit.predict(bare, trials=2.5, **options)


def test_a_gaussian_weight_narrows_a_new_response(model):
    fit, frame = model("weighted")
    options, row = {"type": "response", "interval": "prediction"}, frame.head(1)
    heavy = fit.predict(row, weights=1e12, **options)
    assert_allclose(heavy, fit.predict(row, interval="credible"), rtol=1e-3)
    with pytest.warns(GlmmvbWarning, match="BroodSize"):
        bare = fit.predict(row.drop(columns="BroodSize"), **options)
    assert_frame_equal(bare, fit.predict(row, weights=1, **options))


def test_a_cell_that_the_data_lacked_is_not_guessed(load):
    frame = load("owls")
    empty = (frame.FoodTreatment == "Satiated") & (frame.SexParent == "Male")
    with pytest.warns(GlmmvbWarning):
        fit = glmer_vb(OWLS, frame[~empty], "poisson")
    with pytest.warns(GlmmvbWarning, match="FoodTreatmentSatiated:SexParentMale"):
        assert fit.predict(frame, re_form="~0").isna().equals(empty.rename("fit"))


def test_a_separated_level_is_predicted_to_be_rare(load):
    frame = load("cbpp")
    with pytest.warns(GlmmvbWarning):
        fit = glmer_vb(H, frame.assign(incidence=frame.incidence * (frame.period != 4)), "binomial")
    table = fit.predict(frame[frame.period == 4], type="response", interval="credible")
    assert table.max().max() < 0.005


def test_simulation_redraws_or_keeps_the_units(model):
    fit, frame = model("gaussian")
    observed = frame.groupby("Subject").Reaction.mean()

    def unit_means(**options):
        return fit.simulate(400, **options).groupby(frame.Subject).mean()

    assert unit_means(re_form=None).mean(axis=1).corr(observed) > 0.99
    assert unit_means().mean(axis=1).std() < 0.1 * observed.std()
    assert unit_means().std().mean() == pytest.approx(observed.std(), rel=0.15)
    assert unit_means(re_form="marginal").std().mean() < 0.5 * observed.std()
    assert_frame_equal(fit.simulate(2, seed=3), fit.simulate(2, seed=3))
    assert not fit.simulate(2, seed=3).equals(fit.simulate(2, seed=4))


def test_binomial_residuals_by_hand(model):
    fit, frame = model("logit")
    p, y, n = fit.fitted(), frame.incidence, frame["size"]
    deviance = 2 * (stats.binom.logpmf(y, n, y / n) - stats.binom.logpmf(y, n, p))
    assert_allclose(p, fit.predict(type="response"))
    assert_allclose(fit.residuals(), np.sign(y / n - p) * np.sqrt(deviance))
    assert_allclose(fit.residuals("response"), y / n - p)
    assert_allclose(fit.residuals("pearson"), (y - n * p) / np.sqrt(n * p * (1 - p)))
    share = special.ndtr(fit.residuals("quantile"))
    assert ((stats.binom.cdf(y - 1, n, p) <= share) & (share <= stats.binom.cdf(y, n, p))).all()


@pytest.mark.parametrize(
    ("name", "link"),
    [("logit", special.logit), ("probit", special.ndtri), ("cloglog", lambda p: np.log(-np.log1p(-p)))],
)
def test_working_residuals_follow_the_links_slope(model, name, link):
    fit, _ = model(name)
    slope = (link(fit.fitted() + 1e-7) - link(fit.fitted() - 1e-7)) / 2e-7
    assert_allclose(fit.residuals("working"), fit.residuals("response") * slope, rtol=1e-5)


def test_gaussian_residuals_are_scaled_as_in_lme4(model):
    fit, frame = model("weighted")
    raw = frame.NegPerChick - fit.fitted()
    assert_allclose(fit.residuals(), raw)
    for kind in ("pearson", "deviance"):
        assert_allclose(fit.residuals(kind), raw * np.sqrt(frame.BroodSize))
    assert fit.residuals("quantile").std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"type": "mean"}, "type"),
        ({"interval": "confidence"}, "credible"),
        ({"interval": "prediction"}, 'type="response"'),
        ({"level": 95}, "level"),
        ({"re_form": 0}, "re_form"),
        ({"offset": 1.0}, "newdata"),
    ],
)
def test_bad_arguments_are_named(model, options, message):
    with pytest.raises(ArgumentError, match=message):
        model("poisson")[0].predict(**options)


def test_a_mean_that_a_few_draws_decide_gets_a_warning():
    rng, g = np.random.default_rng(3), np.repeat(np.arange(5), 30)
    fit = glmer_vb(
        "y ~ 1 + (1 | g)", {"y": rng.poisson(np.exp(1 + rng.normal(0, 0.5, 5)[g])), "g": g}, "poisson"
    )
    assert fit.predict({"g": [0]}, type="response")[0] < 10
    for options in ({"allow_new_levels": True}, {"re_form": "marginal", "interval": "credible"}):
        with pytest.warns(GlmmvbWarning, match="extreme draws decide the posterior mean of 1 "):
            fit.predict({"g": [99]}, type="response", **options)


def test_prediction_with_part_of_a_term(load):
    frame = load("sleepstudy")
    fit = glmer_vb("Reaction ~ Days + (Days | Subject)", frame, "gaussian")
    intercepts = fit.ranef()["Subject"].loc[frame.Subject, "(Intercept)"].to_numpy()
    for newdata in (None, frame):
        assert_allclose(
            fit.predict(newdata, re_form="~(1 | Subject)"), fit.predict(re_form="~0") + intercepts
        )
    draws = fit.draws(effects=True)
    by_hand = draws["(Intercept)"] + 9 * draws["Days"] + draws["(Intercept)|Subject[308]"]
    found = fit.predict(frame.iloc[[9]], re_form="~(1 | Subject)", interval="credible")
    assert_allclose(found.iloc[0, 1:], by_hand.quantile([0.025, 0.975]), atol=0.2 * by_hand.std())
    with pytest.raises(ArgumentError, match="all or none"):
        fit.simulate(re_form="~(1 | Subject)")
