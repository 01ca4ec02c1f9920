"""Pooling over imputations, against Rubin's rules."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.families import KINDS
from results.example_fits import data_of, example, quietly

import glmmvb
from glmmvb import ArgumentError, Control, ConvergenceWarning, DataError, GlmmvbWarning


@cache
def imputed(count=5, formula="y ~ x*arm + site + (1 + x | g)"):
    """Fits to copies in which 40% of x and of y were drawn anew."""
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(150), 8)
    rows = pd.DataFrame(
        {"g": g, "arm": g % 2, "x": rng.normal(3, 1, len(g)), "site": rng.choice(list("aab"), len(g))}
    )
    mean = rng.normal(size=150)[g] + (0.5 + 0.4 * rng.normal(size=150)[g]) * rows.x + rows.arm
    rows["y"], lost = mean + rng.normal(size=len(g)), rng.random(len(g)) < 0.4
    copies = [
        rows.assign(
            x=rows.x + lost * rng.normal(rng.normal(0, 0.2), 0.3, len(g)),
            y=rows.y.mask(lost, rng.normal(mean)),
        )
        for _ in range(count)
    ]
    return [quietly(formula, copy, "gaussian") for copy in copies]


def rubin(tables):
    means, sds = (np.array([own[name] for own in tables]) for name in ("mean", "sd"))
    between = (1 + 1 / len(tables)) * means.var(axis=0, ddof=1)
    return means.mean(axis=0), np.sqrt(np.mean(sds**2, axis=0) + between), between


def assert_rubins(found, tables, limits=True):
    mean, sd, _ = rubin(tables)
    assert np.abs((found["mean"] - mean) / sd).max() < 0.03
    assert_allclose(found["sd"], sd, rtol=0.03)
    if limits:
        assert (
            np.abs((found[["lower", "upper"]].T - mean) / sd - np.array([[-1.96], [1.96]])).max(axis=None)
            < 0.3
        )


@pytest.mark.parametrize("count", [2, 5, 20])
def test_the_posterior_follows_rubins_rules(count):
    fits = imputed(20)[:count]
    pooled, tables = glmmvb.pool(fits), [fit.posterior() for fit in fits]
    assert pooled.posterior().index.equals(tables[0].index)
    assert_rubins(pooled.posterior(), tables)
    assert_rubins(
        pooled.draws(20_000).agg(["mean", "std"]).T.rename(columns={"std": "sd"}), tables, limits=False
    )


@pytest.mark.parametrize(
    "formula", ["y ~ x*arm + site + (1 + x | g)", "y ~ poly(x, 2)*arm + site + (scale(x) | g)"]
)
def test_so_do_hypotheses_means_and_slopes(formula):
    fits = imputed(5, formula)
    pooled = glmmvb.pool(iter(fits))
    for ask in (
        lambda fit: fit.hypothesis("arm + siteb"),
        lambda fit: fit.emmeans("arm", at={"x": 4}).means,
        lambda fit: fit.emmeans("arm", weights="proportional").means,
        lambda fit: fit.emtrends("arm", "x").contrasts,
    ):
        found, (mean, sd, _) = ask(pooled), rubin([ask(fit) for fit in fits])
        assert np.abs((found["mean"] - mean) / sd).max() < 0.05
        assert_allclose(found["sd"], sd, rtol=0.06)


@pytest.mark.parametrize("name", ["ordinal_logit", "zi_negative_binomial", "student_t"])
def test_further_parameters_are_pooled_on_their_own_scale(name):
    """Each copy whitens its columns, and centres its thresholds, in its own way."""
    kind, rng = KINDS[name], np.random.default_rng(0)
    rows = kind.simulate(60, 10)
    copies = [
        rows.assign(z=rows.z * scale + scale - 1, y=rows.y.mask(rng.random(600) < scale - 1, 2))
        for scale in (1, 1.05, 1.1)
    ]
    fits = [quietly("y ~ x + (1 | g)", copy, **kind.arguments) for copy in copies]
    states = [fit._state for fit in fits]
    own, other = states[2].posterior, states[0].posterior.parameters
    assert_allclose(type(own.centre)(own.theta_in(other), other).table, own.table, rtol=1e-8, atol=1e-10)
    found, (mean, sd, _) = glmmvb.pool(fits).posterior(), rubin([fit.posterior() for fit in fits])
    assert np.abs((found["mean"] - mean) / sd).max() < 0.1


def test_the_summary_tells_the_missing_information():
    fits = imputed(20)
    _, sd, between = rubin([fit.posterior() for fit in fits])
    pooled = glmmvb.pool(fits)
    assert (
        f"Imputations: 20   Largest fraction of missing information: {(between / sd**2).max():.2f}"
        in repr(pooled)
    )
    assert "are few" not in repr(pooled) and "Divergent" not in repr(pooled)
    assert "3 imputations are few" in repr(glmmvb.pool(fits[:3]).summary())
    assert repr(pickle.loads(pickle.dumps(pooled))) == repr(pooled)  # noqa: S301
    assert "x:arm" in glmmvb.table(fits[0], pooled).to_markdown()
    assert {name for name in dir(pooled) if name[0] != "_"} == {
        *("summary", "posterior", "draws", "fixef", "vcov", "confint", "hypothesis", "anova"),
        *("emmeans", "emtrends", "average_predictions", "average_effects"),
    }


def test_saved_fits_pool_without_their_rows(tmp_path):
    for at, fit in enumerate(fits := imputed(20)[:3]):
        fit.save(tmp_path / f"{at}.zip")
    loaded = glmmvb.pool([glmmvb.load(path) for path in sorted(tmp_path.iterdir())])
    assert_allclose(loaded.emmeans("arm").means, glmmvb.pool(fits).emmeans("arm").means)


def test_a_doubt_about_any_copy_is_passed_on():
    with pytest.warns(ConvergenceWarning):
        stopped = example("E").update(control=Control(max_sweeps=1))
    with pytest.warns(ConvergenceWarning, match="Of the pooled fits, 1 may be inaccurate"):
        assert "max_sweeps=1" in repr(glmmvb.pool([example("E"), stopped]))
    with pytest.warns(GlmmvbWarning, match="one fit to pool"):
        assert_allclose(glmmvb.pool([example("E")]).posterior(), example("E").posterior())


def test_only_copies_of_one_model_are_pooled():
    fit, rows = example("E"), data_of("E")
    visits = quietly("y ~ factor(period) + (1 | id)", rows, "poisson", contrasts={"period": "sum"})
    for fits, message in [
        ([fit, example("slopes")], "different formulas"),
        ([fit, fit.update(family="negative_binomial")], "different families"),
        ([fit, fit, fit.update(data=rows[4:])], "fits 0 and 2 have different numbers of rows"),
        ([visits, visits.update(contrasts={"period": "helmert"})], "levels or contrasts"),
    ]:
        with pytest.raises(DataError, match=message):
            glmmvb.pool(fits)
    for given in ([], fit, [rows], "fits"):
        with pytest.raises(ArgumentError, match="pool()"):
            glmmvb.pool(given)
    with pytest.raises(ArgumentError, match="one list of fits"):
        glmmvb.pool(fit, fit)


def test_averages_follow_rubins_rules():
    fits = imputed()
    for ask in (
        lambda fit: fit.average_predictions(by="site"),
        lambda fit: fit.average_effects(["x", "arm"]),
        lambda fit: fit.average_effects("arm", by="site", scale="ratio"),
    ):
        assert_rubins(ask(glmmvb.pool(fits)), [ask(fit) for fit in fits], limits=False)
    with pytest.raises(DataError, match="same groups"):
        glmmvb.pool(fits).average_predictions(by="x")


def test_pooled_probabilities_stay_probabilities():
    rng, rows = np.random.default_rng(0), data_of("E")
    fits = [
        quietly("y > 0 ~ Base + (1 | id)", rows.assign(y=rows.y * (rng.random(236) > lost)), "binomial")
        for lost in (0, 0.3)
    ]
    found = glmmvb.pool(fits).average_predictions(by="Trt", level=0.9999)
    assert ((found["lower"] > 0) & (found["upper"] < 1)).all()


def test_a_pooled_test_is_walds_on_rubins_variance():
    pooled = glmmvb.pool(imputed())
    mean, sd, _ = rubin([fit.posterior().loc[["x:arm"]] for fit in imputed()])
    assert pooled.anova().loc["x:arm", "chisq"] == pytest.approx((mean / sd).item() ** 2, rel=0.08, abs=0.01)
    assert pooled.fixef().index.equals(pooled.vcov().index)
    with pytest.raises(AttributeError, match="It has anova, "):
        _ = pooled.random_effects


def test_pooling_one_fit_several_times_warns():
    with pytest.warns(GlmmvbWarning, match="all the same"):
        glmmvb.pool([example("E")] * 3)
