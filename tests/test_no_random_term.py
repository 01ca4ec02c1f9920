"""A formula with no random term is a Bayesian GLM, with the same `Fit`."""

import json

import numpy as np
import pandas as pd
import pytest
from hard.frozen import NAMES, hard_case
from numpy.testing import assert_allclose
from oracles.agreement import assert_near
from oracles.grids import grid_for, log_exponential_prior, summarize
from oracles.likelihoods import KINDS, LINKS, family_arguments, inverse_link, log_likelihood
from oracles.priors import default_priors
from oracles.simulation import response, simulate
from pandas.testing import assert_frame_equal
from plans import STREAMING, fit_with
from scipy import special, stats

import glmmvb
from benchmarks import hard
from glmmvb import ArgumentError, Control, Prior, build_design, glmer_vb, lmer_vb
from glmmvb.cli import main
from glmmvb.policy import Plan

FURTHER = {"gaussian": 1, "negative_binomial": -0.5}


def model(kind, clusters, **options):
    frame = simulate(kind, clusters, 4, sd=0.0, trials=2)
    formula = f"{response(kind)} ~ x1 + offset(x2 / 5)"
    return {"formula": formula, "data": frame, **family_arguments(kind), **options}


def brute_force(fit, arguments, kind):
    """The grid's values and log densities, the estimate table and the log evidence."""
    design, power = build_design(**arguments), FURTHER.get(kind)
    points, volume = grid_for(fit, int(power is not None), 81 if power is None else 29, 8)
    beta, psi, priors = points[:, :2], points[:, -1:], default_priors(design, kind)
    size = design.trials if kind in LINKS else design.weights
    density = log_likelihood(kind, design.y, size, design.offset + beta @ design.X.T, np.exp(psi)).sum(axis=1)
    density += stats.multivariate_normal.logpdf(beta, priors.beta_mean, priors.beta_cov)
    if power is not None:
        scale = priors.sigma_scale if power == 1 else 1
        density += log_exponential_prior(psi[:, 0], power, scale)
    values = np.hstack([beta, np.exp(points[:, 2:])])
    return values, density, *summarize(values, density, volume, fit.posterior().index)


def assert_matches(fit, table, evidence):
    found = fit.posterior()
    if "theta" in table.index:
        # Under its prior theta has no finite mean or SD, so only its limits compare.
        assert_allclose(found.loc["theta"][2:], table.loc["theta"][2:], rtol=0.07)
    assert_near(found.drop("theta", errors="ignore"), table.drop("theta", errors="ignore"), 0.03, 0.03, 0.15)
    assert fit.log_evidence == pytest.approx(evidence, abs=0.03)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_few_rows_against_brute_force(kind, weighted):
    arguments = model(kind, 20 if kind == "negative_binomial" else 6)
    if weighted:
        arguments["weights"] = np.resize([1, 2, 3], len(arguments["data"]))
    fit = glmer_vb(**arguments)
    assert fit.effective_draws > 500
    assert_matches(fit, *brute_force(fit, arguments, kind)[2:])


@pytest.mark.parametrize("kind", ["poisson", "logit", "gaussian"])
def test_both_routes_against_brute_force(kind):
    arguments = model(kind, 100)
    normal, sampled = (fit_with(Plan(few_clusters=few), **arguments) for few in (200, 1000))
    assert "Laplace" in str(normal.summary()) and "importance sampling" in str(sampled.summary())
    wanted = brute_force(normal, arguments, kind)[2:]
    assert_matches(normal, *wanted)
    assert_matches(sampled, *wanted)


def test_many_rows_with_few_events_are_sampled():
    x = np.arange(3000) < 30
    arguments = {"formula": "y ~ x", "data": {"y": 1 * (np.arange(3000) % 28 == 0), "x": 1.0 * x}}
    fit = glmer_vb(**arguments, family="binomial")
    assert fit.effective_draws > 500
    assert_matches(fit, *brute_force(fit, {**arguments, "family": "binomial"}, "logit")[2:])


def test_a_linear_model_is_least_squares(load):
    frame = load("sleepstudy")
    table, line = lmer_vb("Reaction ~ Days", frame).posterior(), stats.linregress(frame.Days, frame.Reaction)
    assert_allclose(table["mean"][:2], [line.intercept, line.slope], rtol=1e-3)
    assert_allclose(table["sd"][:2], [line.intercept_stderr, line.stderr], rtol=0.02)


@pytest.fixture(scope="module")
def counts():
    frame = simulate("poisson", 25, 4, sd=0.0)
    return frame.assign(arm=np.where(frame.x1 > 0.2, "high", "low"))


@pytest.fixture(scope="module")
def fit(counts):
    return glmer_vb("y ~ arm", counts, "poisson")


def test_predictions_and_marginal_means_against_brute_force(fit, counts):
    values, density, *_ = brute_force(
        fit, {"formula": "y ~ arm", "data": counts, "family": "poisson"}, "poisson"
    )
    rates = inverse_link("poisson", values @ [[1, 1], [0, 1]])
    wanted = summarize(rates, density, 0, ["high", "low"])[0]
    assert_near(fit.emmeans("arm", type="response").means, wanted, 0.03, 0.03, 0.15)
    assert "random effects" not in repr(fit.emmeans("arm"))
    for re_form in (None, "~0", "marginal"):
        found = fit.predict({"arm": ["high", "low"]}, type="response", interval="credible", re_form=re_form)
        assert_allclose(found, wanted[["mean", "lower", "upper"]], rtol=0.01)
    new = fit.predict({"arm": ["high"]}, type="response", interval="prediction").iloc[0]
    shares = stats.poisson.cdf(np.arange(30)[:, None], rates[:, 0]) @ special.softmax(density)
    assert [new["lower"], new["upper"]] == list(np.searchsorted(shares, [0.025, 0.975]))


def test_the_summary_has_no_units(fit):
    text = str(fit.summary())
    assert text.startswith("Generalized linear model fit") and f"Number of obs: {fit.nobs}\n" in text
    assert not any(words in text for words in ("Random effects", "Divergent", "covariances", "Warning"))
    assert "armlow" in fit.summary(exponentiate=True).to_latex()
    assert "sigma" in lmer_vb("x1 ~ x2", simulate("gaussian")).summary().to_markdown()


def test_check_finds_the_spread_that_a_random_term_would_explain(fit):
    assert list(fit.check()["verdict"]) == ["ok", "ok"]
    clustered = glmer_vb("y ~ x1", simulate("poisson", 40, sd=1.0), "poisson")
    assert clustered.check()["verdict"].iloc[0].startswith("overdispersed")


@pytest.mark.parametrize("data", [False, True])
def test_it_is_saved_and_loaded(fit, counts, data, tmp_path):
    fit.save(tmp_path / "fit.zip", data=data)
    loaded = glmmvb.load(tmp_path / "fit.zip")
    assert str(loaded.summary()) == str(fit.summary())
    assert_frame_equal(loaded.predict(counts, interval="credible"), fit.predict(interval="credible"))


def test_update_adds_and_drops_the_random_term(fit):
    mixed = fit.update(". ~ . + (1 | g)")
    assert_frame_equal(mixed.update(". ~ . - (1 | g)").posterior(), fit.posterior())
    table = glmmvb.compare(fit, mixed)
    assert table.loc[fit.formula, "log_evidence"] > table.loc[mixed.formula, "log_evidence"]
    assert table["elpd"].notna().all()


def test_the_tables_of_units_are_empty(fit):
    assert fit.ngroups == fit.ranef() == fit.varcorr() == fit.coef() == {}
    assert fit.ranef_table().shape == (0, 7)
    assert list(fit.draws(5, effects=True)) == list(fit.posterior().index)


@pytest.mark.parametrize(
    "call",
    [
        *(glmmvb.Fit.conflict, glmmvb.Fit.ranks, glmmvb.Fit.icc),
        *(lambda fit, kind=kind: fit.plot(kind) for kind in ("ranef", "conflict", "funnel")),
        lambda fit: fit.predict(re_form="~(1 | g)"),
        lambda _: build_design("y ~ x1", simulate("poisson"), "poisson").clusters(),
    ],
)
def test_questions_about_units_are_refused(fit, call):
    with pytest.raises(glmmvb.GlmmvbError, match="no random term"):
        call(fit)


def test_what_makes_no_sense_is_refused(counts):
    with pytest.raises(ArgumentError, match="no parameter"):
        glmer_vb("y ~ 0", counts, "poisson")
    with pytest.raises(ArgumentError, match="df names 'g'"):
        glmer_vb("y ~ x1", counts, "poisson", prior=Prior(df={"g": 3}))


@pytest.mark.parametrize("method", ["ncvmp", "sncvmp"])
@pytest.mark.parametrize(
    "control", [{}, {"parametrization": "partial", "retune": False, "init": "pql"}], ids=str
)
def test_the_papers_algorithms_reach_it(fit, method, control):
    found = fit.update(method=method, control=Control(**control))
    assert_near(found.posterior(), fit.posterior(), 0.03, 0.03, 0.15)


@pytest.mark.parametrize("method", ["auto", "sncvmp"])
def test_it_is_fitted_from_disk(method, tmp_path):
    frame = simulate("negative_binomial", 3000, sd=0.0)
    frame = frame.assign(n=frame.index % 3, x1=frame.x1.mask(frame.index % 50 == 0))
    frame.to_parquet(path := tmp_path / "rows.parquet")
    options = {"family": "negative_binomial", "weights": "n", "method": method}
    streamed = fit_with(STREAMING, "y ~ x1 + w", path, control=Control(memory_limit="1kB"), **options)
    assert streamed._state.design is None
    assert_near(streamed.posterior(), glmer_vb("y ~ x1 + w", frame, **options).posterior(), 0.02, 0.02, 0.05)


def test_the_command_line(counts, tmp_path, capsys):
    counts.to_csv(path := tmp_path / "counts.csv", index=False)
    assert main(["fit", "y ~ arm", str(path), "--family", "poisson", "--format", "json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["ngroups"] == record["divergent"] == {}
    assert list(pd.DataFrame(record["posterior"])) == ["(Intercept)", "armlow"]


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith("slice")])
def test_hard_data_ends_in_a_finite_fit_or_in_our_own_words(name):
    case = hard_case(name)
    case.arguments["formula"] = case.arguments["formula"].split(" + (")[0]
    result = hard.attempt(case)
    assert result.ending != "fault", result.messages
