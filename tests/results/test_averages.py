"""Average predictions and effects, against a calculation by hand from `predict_draws`."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles.families import KINDS
from results.example_fits import MODELS, data_of, example, of_kind, quietly, table
from scipy import special

import glmmvb
from glmmvb import ArgumentError, Control, DataError, GlmmvbWarning
from glmmvb.results.averages.population import find_population
from glmmvb.results.averages.row_means import BUDGET
from glmmvb.results.prediction.quantities import Quantity

COLUMNS = ["mean", "sd", "lower", "upper"]


def by_hand(fit, rows, weights=None, re_form=None, type="response", **options):
    draws = fit.predict_draws(rows, 4000, type=type, re_form=re_form, **options)
    return np.average(draws.to_numpy().reshape(len(rows), -1, 4000), axis=0, weights=weights)


def figures(draws, level=0.95):
    draws = np.vstack(draws)
    limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
    return np.column_stack([draws.mean(axis=1), draws.std(axis=1), *limits])


def assert_same(found, draws, level=0.95):
    assert list(found) == COLUMNS
    assert_allclose(found, figures(draws, level), rtol=1e-5, atol=1e-9)


@cache
def toenail():
    rows = table("toenail").query("visit % 2 == 1 and patientID % 2 == 1")
    return quietly("factor(outcome) ~ treatment*time + (1 | patientID)", rows, "binomial"), rows


@pytest.mark.parametrize("re_form", [None, "~0", "marginal"])
@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("plain", "overdispersed")])
def test_the_average_is_that_of_the_rows(name, re_form):
    fit = example(name)
    found = fit.average_predictions(weights=1, re_form=re_form)
    assert_same(found, [by_hand(fit, data_of(name), re_form=re_form)])


@pytest.mark.parametrize("name", KINDS)
def test_each_family_has_averages_and_effects(name):
    kind = KINDS[name]
    fit, rows = of_kind(kind)
    assert_same(fit.average_predictions(weights="n"), [by_hand(fit, rows, rows.n)])
    few = rows.head(30)
    a, b, c = (by_hand(fit, few.assign(f=level), re_form="marginal") for level in "abc")
    assert_same(fit.average_effects("f", newdata=few), [b - a, c - a])
    if kind.zi:
        low, high = (by_hand(fit, rows.assign(z=rows.z + h), re_form="~0") for h in (-1e-4, 1e-4))
        assert_same(fit.average_effects("z", re_form="~0"), [(high - low) / 2e-4])
        assert_same(fit.average_predictions(type="zero"), [by_hand(fit, rows, type="zero")])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Reaction ~ Days + ar1(0 + factor(Days) | Subject)", {"control": Control(refine=False)}),
        ("Reaction ~ Days + cs(0 + factor(Days) | Subject)", {"dispformula": "~ 0"}),
        ("Reaction ~ Days + diag(Days | Subject)", {"family": "lognormal", "weights": "w"}),
        ("Reaction ~ Days + (1 | Subject)", {"family": "gamma", "related": True}),
        ("Reaction ~ Days", {}),
    ],
)
def test_each_structure_has_averages(formula, options):
    rows, options = table("sleepstudy").query("Days < 4").assign(w=lambda own: 1 + own.Days), dict(options)
    if options.pop("related", False):
        units = rows.Subject.unique()
        options["covariances"] = {"Subject": pd.DataFrame(0.3 + np.eye(len(units)), units, units)}
    fit = quietly(formula, rows, options.pop("family", "gaussian"), **options)
    for re_form in (None, "marginal"):
        # A term that stands for the residual would give back the responses.
        kept = "~0" if "dispformula" in options else re_form
        wanted = [by_hand(fit, rows, 1.0 * (rows.Days == day), kept) for day in range(4)]
        assert_same(fit.average_predictions(by="Days", re_form=re_form), wanted)


def test_a_risk_difference_and_its_ratios():
    fit, rows = toenail()
    first, second = sorted(rows.treatment.unique())
    a, b = (by_hand(fit, rows.assign(treatment=arm), re_form="marginal") for arm in (first, second))
    found = fit.average_effects("treatment", level=0.8)
    assert list(found.index) == [("treatment", f"{second} - {first}")]
    assert_same(found, [b - a], 0.8)
    assert_same(fit.average_effects("treatment", scale="ratio"), [b / a])
    assert_same(fit.average_effects("treatment", scale="odds_ratio"), [b / (1 - b) / a * (1 - a)])
    assert_same(fit.average_effects({"treatment": [second, first]}), [a - b])
    assert fit.average_effects("treatment", median=True)["median"].item() == pytest.approx(np.median(b - a))


def test_slopes_by_group():
    fit, rows = toenail()
    found = fit.average_effects("time", by="treatment", re_form=None)
    assert found.index.names == ["variable", "contrast", "treatment"]
    chances, draws = fit.predict_draws(n=4000, type="response"), fit.draws()
    wanted = [
        (own * (1 - own)).mean().to_numpy() * (draws["time"] + at * draws.iloc[:, 3]).to_numpy()
        for at, (_, own) in enumerate(chances.groupby(rows.treatment))
    ]
    assert_same(found, wanted)


def test_under_a_log_link_the_ratios_are_the_coefficients():
    fit = example("E")
    found = fit.average_effects(["Trt", "Base"], scale="ratio")
    assert list(found.index) == [("Trt", "1 / 0"), ("Base", "per unit")]
    assert_same(found, np.exp(fit.draws()[["Trt", "Base"]].to_numpy().T))


def test_a_slope_runs_through_transforms_and_the_units_own_slopes():
    fit, rows = example("curves"), data_of("curves")
    low, high = (by_hand(fit, rows.assign(Days=rows.Days + h)) for h in (-0.5, 0.5))
    assert_same(fit.average_effects("poly(Days, 2)", re_form=None), [high - low])


def test_post_stratification_with_units_that_were_not_sampled():
    fit = example("cbpp")
    census = pd.MultiIndex.from_product([[1, 2, 98, 99], [1, 2, 3, 4]], names=["herd", "period"]).to_frame(
        False
    )
    census = census.assign(cattle=np.arange(16) % 5, region=["south"] * 4 + ["north"] * 12)
    options = {"by": "region", "weights": "cattle", "allow_new_levels": True}
    found = fit.average_predictions(census, **options)
    parts = (census[census.region == region] for region in ("north", "south"))
    assert list(found.index) == ["north", "south"]
    assert_same(found, [by_hand(fit, own, own.cattle, allow_new_levels=True) for own in parts])
    pd.testing.assert_frame_equal(
        fit.average_predictions(pl.from_pandas(census), **options), found, check_index_type=False
    )
    with pytest.raises(DataError, match="allow_new_levels"):
        fit.average_predictions(census)


def test_the_categories_of_an_ordinal_response():
    rows = table("wine")
    fit = quietly("rating ~ temp + contact + (1 | judge)", rows, "ordinal")
    cold, warm = (
        by_hand(fit, rows.assign(temp=t), re_form="marginal", type="probability") for t in ("cold", "warm")
    )
    found = fit.average_effects("temp", type="probability")
    assert list(found.index.get_level_values("category")) == [1, 2, 3, 4, 5]
    assert_same(found, warm - cold)
    assert_allclose(fit.average_predictions(by="temp", type="probability")["mean"].groupby("temp").sum(), 1)
    with pytest.raises(ArgumentError, match='true zero.*type="probability"'):
        fit.average_effects("temp", scale="ratio")


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 3), min_size=12, max_size=12).filter(any))
def test_a_weight_is_as_good_as_repeating_the_row(counts):
    fit, rows = example("slopes"), data_of("slopes").iloc[::20]
    repeated = rows.iloc[np.repeat(np.arange(12), counts)]
    assert_allclose(
        fit.average_effects("Trt", newdata=rows, weights=counts), fit.average_effects("Trt", newdata=repeated)
    )


def test_the_fitted_rows_keep_their_offsets_and_other_columns():
    rows = table("owls").assign(ArrivalTime=lambda own: own.ArrivalTime.mask(own.index % 9 == 0))
    offset, kept = np.log(rows.BroodSize.to_numpy()), rows.ArrivalTime.notna()
    fit = quietly(
        "SiblingNegotiation ~ FoodTreatment + ArrivalTime + (1 | Nest)", rows, "poisson", offset=offset
    )
    before, used = rows.copy(), rows[kept]
    wanted = []
    for _, own in used.groupby("SexParent"):
        means = [
            by_hand(
                fit, own.assign(FoodTreatment=food), own.BroodSize, "marginal", offset=np.log(own.BroodSize)
            )
            for food in ("Deprived", "Satiated")
        ]
        wanted.append(means[1] - means[0])
    for weights in ("BroodSize", rows.BroodSize, used.BroodSize.to_numpy()):
        assert_same(fit.average_effects("FoodTreatment", by="SexParent", weights=weights), wanted)
    pd.testing.assert_frame_equal(rows, before)
    with pytest.raises(DataError, match="Fit with a column's name"):
        fit.average_predictions(rows)
    rows["FoodTreatment"] = rows.FoodTreatment.to_numpy()[::-1]
    with pytest.raises(DataError, match="changed since the fit"):
        fit.average_predictions(by="SexParent")


def test_a_file_gives_its_other_columns_and_a_saved_fit_takes_newdata(tmp_path):
    rows = data_of("E")
    rows.to_csv(tmp_path / "rows.csv", index=False)
    fit = quietly(MODELS["E"][1], tmp_path / "rows.csv", "poisson")
    found = fit.average_effects("Trt", by="period")
    fit.save(tmp_path / "fit.zip")
    loaded = glmmvb.load(tmp_path / "fit.zip")
    assert_allclose(
        loaded.average_effects("Trt", by="period", newdata=rows.drop(columns=["Trt", "id", "y"])), found
    )
    with pytest.raises(DataError, match="needs the data"):
        loaded.average_predictions()


def test_rows_without_an_answer_are_never_passed_over_in_silence():
    fit, rows = example("E"), data_of("E").head(8)
    with pytest.warns(GlmmvbWarning, match="leaves out row 0 .* missing values of Base"):
        found = fit.average_predictions(rows.assign(Base=rows.Base.mask(rows.index == 0)))
    assert_allclose(found, fit.average_predictions(rows[1:]))
    found = fit.average_predictions(rows.assign(k=[None, "b"] + ["a"] * 6), by="k", weights=[1, 0] + [1] * 6)
    assert found["mean"].isna().tolist() == [False, True, False]
    with pytest.warns(GlmmvbWarning, match="dropped as aliased"):
        found = example("aliased").average_effects(["Trt", "Visit"])
    assert found["mean"].isna().tolist() == [False, True]


def test_a_mean_that_a_tail_decides_is_warned_of():
    fit = quietly("y ~ Trt + (1 | id)", data_of("E").query("id in (1, 25, 49)"), "poisson")
    with pytest.warns(GlmmvbWarning, match="median=True"):
        fit.average_predictions(re_form="marginal")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: fit.average_effects("trt"), ArgumentError, "Did you mean 'Trt'"),
        (lambda fit: fit.average_effects("id"), ArgumentError, "not a predictor"),
        (lambda fit: fit.average_effects([]), ArgumentError, "one or more"),
        (lambda fit: fit.average_effects({"Base": 1}), ArgumentError, "two or more values"),
        (lambda fit: fit.average_effects("Trt", scale="odds_ratio"), ArgumentError, "compares probabilities"),
        (lambda fit: fit.average_effects("Trt", scale="log"), ArgumentError, "scale must be one of"),
        (lambda fit: fit.average_effects("Trt", wts="y"), ArgumentError, "Use weights="),
        (lambda fit: fit.average_predictions(by="arm"), DataError, "no column 'arm' for by="),
        (lambda fit: fit.average_predictions(by=np.zeros(236)), ArgumentError, "a column's name"),
        (lambda fit: fit.average_predictions(weights="size"), DataError, "no column 'size'"),
        (lambda fit: fit.average_predictions(weights=[1, 2]), DataError, "has 2 values"),
        (lambda fit: fit.average_predictions(weights=-np.ones(236)), DataError, "negative"),
        (lambda fit: fit.average_predictions(weights=np.zeros(236)), DataError, "no row to average"),
        (lambda fit: fit.average_predictions(weights=np.full(236, np.nan)), DataError, "weights are missing"),
        (lambda fit: fit.average_predictions(data_of("E")[:0]), DataError, "no row to average"),
        (lambda fit: fit.average_predictions(median="yes"), ArgumentError, "True or False"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(example("E"))


def test_steps_have_no_slope_and_means_near_zero_no_ratio():
    rows = table("sim_field").assign(y=lambda own: own.y - own.y.mean())
    fit = quietly("y ~ floor(x) + b + (1 | block)", rows, "gaussian")
    with pytest.raises(ArgumentError, match="changes by jumps.*Give two values"):
        fit.average_effects("x")
    assert_allclose(fit.average_effects({"x": [0.5, 2.5]})["mean"], 2 * fit.fixef()["floor(x)"])
    with pytest.raises(ArgumentError, match="sure to be positive"):
        fit.average_effects("b", scale="ratio")


@pytest.mark.parametrize(
    ("name", "bars", "clusters"),
    [
        ("zi_negative_binomial", "(1 | g)", 20),
        ("ordinal_logit", "(1 | g)", 100),
        ("beta_binomial", "(x | g)", 8),
        ("gamma", "(x | g) + (1 | item)", 50),
    ],
)
def test_cells_give_what_the_rows_do(name, bars, clusters):
    """Both routes on the same data and draws, with as few visits to the rows as there can be."""
    kind = KINDS[name]
    rows = kind.simulate(clusters, 1200 // clusters, slope_sd=0.4, items=10)
    state = quietly(f"{kind.response} ~ x + z + f + {bars}", rows, **kind.arguments)._state
    population, quantity = find_population(state, "", by="f", weights="n"), Quantity(state, "response")
    sample = state.posterior.sample(500, 0)

    def means_and_slopes(re_form, budget):
        low = population.means(quantity, re_form, budget=budget)
        high = population.means(quantity, re_form, {"x": rows.x + 1e-5}, budget=budget, like=low)
        low, high = (means.draws(sample, slice(0, 3))[:, 0] for means in (low, high))
        return figures([low, high - low])

    for re_form in (None, "marginal"):
        exact, merged = (means_and_slopes(re_form, own) for own in (BUDGET, BUDGET._replace(values=1)))
        assert 0 < np.abs((merged - exact) / exact[:, [1]]).max() < 0.06


def test_many_rows_need_no_array_of_rows_by_draws():
    fit, rng = toenail()[0], np.random.default_rng(0)
    rows = pd.DataFrame({"time": rng.uniform(0, 12, 200_000), "treatment": "terbinafine"})
    tracemalloc.start()
    found = fit.average_predictions(rows, re_form="~0")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300 * len(rows)
    (a, b, c, d), times = fit.draws().to_numpy().T[:4], np.quantile(rows.time, (np.arange(300) + 0.5) / 300)
    assert_allclose(
        found, figures([special.expit(a + b + (c + d) * times[:, None]).mean(axis=0)]), rtol=0.003
    )
