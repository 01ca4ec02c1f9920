"""What ArviZ gets by row: log-likelihoods against SciPy's, replicates and the responses."""

import warnings

import arviz
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from oracles.families import KINDS, Kind
from results.example_fits import data_of, example, of_kind, quietly, table
from scipy import special, stats

import glmmvb
from glmmvb import ArgumentError, DataError
from glmmvb.results.prediction import pointwise

EVERY = KINDS | {name: Kind(name) for name in ("gaussian", "binomial", "poisson", "negative_binomial")}


@pytest.mark.parametrize("name", EVERY)
def test_each_rows_log_likelihood_is_the_laws(name):
    kind = EVERY[name]
    fit, rows = of_kind(kind)
    found, draws = fit.to_arviz(200, seed=3, predictive=True), fit.draws(200, seed=3)
    eta, (z, n, y) = fit.predict_draws(n=200, seed=3).to_numpy(), (rows[[name]].to_numpy() for name in "zny")
    law = kind.law(eta, z, n, {name: draws[name].to_numpy() for name in draws})
    assert_allclose(found.log_likelihood["y"][0].T, law.log_density(y), rtol=1e-7, atol=1e-7)
    assert_allclose(found.observed_data["y"], rows.y)
    # A replicate's place in its own distribution is uniform, where the steps of a count are filled in.
    replicates = found.posterior_predictive["y"][0].to_numpy().T
    below = law.cdf(replicates - (1 if replicates.dtype.kind == "i" else 1e-12))
    places = np.random.default_rng(0).uniform(below, np.maximum(law.cdf(replicates), below))
    assert stats.kstest(places.ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_weights_count_as_in_the_fit(family):
    rows = table("sim_field").assign(count=lambda own: own["count"].clip(0, 1), w=lambda own: own.w - 1)
    rows.index = [f"plot {at}" for at in rows.index]
    fit, used = (
        quietly(
            "count ~ x + (1 | block)",
            rows,
            family,
            weights="w",
            link="probit" * (family == "binomial") or None,
        ),
        rows[rows.w > 0],
    )
    found, mean = fit.to_arviz(50, predictive=True), fit.predict_draws(used, 50, type="response").to_numpy()
    y, w = used[["count"]].to_numpy(), used[["w"]].to_numpy()
    wanted = {
        "gaussian": lambda: stats.norm.logpdf(y, mean, fit.draws(50)["sigma"].to_numpy() / np.sqrt(w)),
        "poisson": lambda: w * stats.poisson.logpmf(y, mean),
        "binomial": lambda: stats.binom.logpmf(y * w, w, mean),
    }[family]()
    assert list(found.log_likelihood["row"]) == list(used.index)
    assert_allclose(found.log_likelihood["count"][0].T, wanted, rtol=1e-7)


def test_a_visit_is_judged_given_the_others_of_its_patient():
    rows = table("sleepstudy").query("Days < 3").drop(index=[1, 10, 22]).sample(frac=1, random_state=0)
    fit = quietly("Reaction ~ Days + us(0 + factor(Days) | Subject)", rows, "gaussian", dispformula="~ 0")
    found, draws = fit.to_arviz(400, predictive=True), fit.draws(400).to_numpy()
    for at, (intercept, slope, *spreads) in enumerate(draws[:3]):
        R = np.eye(3)
        R[np.triu_indices(3, 1)] = R[np.tril_indices(3, -1)] = spreads[3:]
        D, residuals = R * np.outer(spreads[:3], spreads[:3]), rows.Reaction - intercept - slope * rows.Days

        def density(own, D=D, residuals=residuals):
            return stats.multivariate_normal.logpdf(residuals[own.index], None, D[np.ix_(own.Days, own.Days)])

        units = (rows[rows.Subject == unit] for unit in rows.Subject)
        wanted = [density(own) - density(own.drop(index=row)) for row, own in zip(rows.index, units)]
        assert_allclose(found.log_likelihood["Reaction"][0, at], wanted, atol=0.01)
    spread = found.posterior_predictive["Reaction"][0].std("draw").mean()
    assert spread == pytest.approx(rows.Reaction.std(), rel=0.25)


def test_loo_is_that_of_refitting_and_the_plots_are_drawn():
    rows = table("sleepstudy").query("Days > 3")
    fit = quietly("Reaction ~ Days + (1 | Subject)", rows, "gaussian")
    found, exact = fit.to_arviz(predictive=True, effects=True), []
    for row in rows.index[::7]:
        other = fit.update(data=rows.drop(index=row))
        mean, sigma = other.predict_draws(rows.loc[[row]], 4000).to_numpy()[0], other.draws()["sigma"]
        exact.append(special.logsumexp(stats.norm.logpdf(rows.Reaction[row], mean, sigma), b=1 / 4000))
    matplotlib.use("agg")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loo = arviz.loo(found, pointwise=True)
        plot = arviz.plot_ppc if arviz.__version__.startswith("0.") else arviz.plot_ppc_dist
        assert plot(example("cbpp").to_arviz(100, predictive=True)) is not None
        assert plot(fit.to_arviz(100, predictive=True)) is not None
    pyplot.close("all")
    by_row = loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i
    assert np.abs(by_row[::7] - exact).mean() < 0.06


def test_a_response_may_share_its_name_with_a_dimension():
    fit = quietly(
        "row ~ draw + (1 | id)", data_of("E").rename(columns={"y": "row", "Trt": "draw"}), "poisson"
    )
    assert fit.to_arviz(10, predictive=True).log_likelihood["row"].dims == ("chain", "draw", "row.1")


def test_too_many_rows_or_none_are_refused(monkeypatch, tmp_path):
    example("E").save(tmp_path / "fit.zip")
    with pytest.raises(DataError, match="data=True"):
        glmmvb.load(tmp_path / "fit.zip").to_arviz(predictive=True)
    monkeypatch.setattr(pointwise, "_MOST_VALUES", 236 * 50)
    assert example("E").to_arviz(50, predictive=True).log_likelihood["y"].shape == (1, 50, 236)
    with pytest.raises(ArgumentError, match="n=50 or less"):
        example("E").to_arviz(51, predictive=True)
