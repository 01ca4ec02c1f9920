"""The distribution of a row's predictor and of its count, against joint draws and brute-force sums."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, special, stats

from glmmvb.covariances.unstructured import Unstructured
from glmmvb.families import find_family
from glmmvb.model.parameters import Parameters
from glmmvb.posterior.draws import Posterior, UnitEffects
from glmmvb.results.prediction import predictor
from glmmvb.results.prediction.counts import CountPredictive
from glmmvb.results.prediction.predictive import (
    SCORES,
    ByCumulants,
    ByDraws,
    Predictive,
    averaged_mean,
    normal_scores,
)
from glmmvb.results.prediction.predictor import Splitter, predictor_draws
from glmmvb.results.prediction.rows import Rows, TermRows
from glmmvb.whitening import Whitening

LEVELS = (7, 5)


def made_posterior(variance_doubt=0.1):
    """Two factors that share noise, the first with a slope; its level 0 has no weight."""
    rng = np.random.default_rng(1)
    theta = rng.standard_normal((8192, 6)) * [0.3, 0.2, *[variance_doubt] * 4] + [-1, 0.5, 0, 0.2, -0.7, -0.5]
    shared = sparse.csr_matrix(np.tril(rng.standard_normal((4, 4))) * 0.3)
    factors = []
    for levels, r in zip(LEVELS, (2, 1)):
        slope, root = rng.standard_normal((levels, r, 6)) * 0.4, rng.standard_normal((levels, r, r)) * 0.2
        loading = sparse.csr_matrix(
            rng.standard_normal((levels * r, 4)) * (rng.random((levels * r, 4)) < 0.6)
        )
        common = (loading @ shared).toarray().reshape(levels, r, 4)
        cov = slope @ np.cov(theta.T, bias=True) @ slope.swapaxes(1, 2)
        cov += root @ root.swapaxes(1, 2) + common @ common.swapaxes(1, 2)
        seen, mean = np.arange(levels) >= r - 1, rng.standard_normal((levels, r))
        skew = rng.uniform(-0.6, 0.6, (levels, r))
        factors.append(UnitEffects(seen, mean * seen[:, None], cov, slope, root, skew, loading))
    maps = [[1.0, 0.3], [0.0, 2.0]], [[1.0, -0.5], [0.0, 0.8]], [[1.0]]
    fixed, *random = (Whitening(np.array(each), np.zeros(len(each))) for each in maps)
    parameters = Parameters.of(fixed, enumerate(map(Unstructured, random)), ())
    weights = np.full(len(theta), 1 / len(theta))
    return Posterior(theta, parameters, weights, True, tuple(factors), shared)


def made_rows(count=40):
    """Some rows have a new level of either factor."""
    rng = np.random.default_rng(2)
    X = np.column_stack([np.ones(count), rng.standard_normal(count)])
    terms = (
        TermRows(0, X, rng.integers(0, LEVELS[0] + 1, count)),
        TermRows(1, X[:, :1], rng.integers(0, LEVELS[1] + 1, count)),
    )
    return Rows(X, rng.standard_normal(count), np.ones(count), terms)


@pytest.mark.parametrize(("doubt", "routes"), [(0.05, {ByCumulants}), (0.4, {ByCumulants, ByDraws})])
def test_laws_match_joint_draws(doubt, routes):
    posterior, rows, family = made_posterior(doubt), made_rows(), find_family("binomial")
    draws = predictor_draws(posterior.sample(40_000, 0), rows)
    laws = list(Predictive(posterior, family)(Splitter(posterior)(rows)))
    assert {type(law) for _, law in laws} == routes
    for some, law in laws:
        error = law.at(normal_scores(0.95)) - np.quantile(draws[some], [0.025, 0.975], axis=1).T
        assert np.abs(error / draws[some].std(axis=1)[:, None]).max() < 0.12
        assert law.response_mean(family) == pytest.approx(special.expit(draws[some]).mean(axis=1), abs=0.006)


def test_shared_noise_is_the_same_sparse_and_in_pieces(monkeypatch):
    posterior, rows = made_posterior(), made_rows()
    whole = Splitter(posterior)(rows).own_variance
    monkeypatch.setattr(predictor, "_LARGEST_DENSE_SHARED", 0)
    monkeypatch.setattr(predictor, "_PAIRS_AT_ONCE", 10)
    assert Splitter(posterior)(rows).own_variance == pytest.approx(whole, rel=1e-12)


def test_a_one_sided_coefficient_keeps_its_edge():
    posterior = made_posterior()
    theta = posterior.theta.copy()
    theta[:, 1] = -30 * np.abs(stats.norm.ppf((np.arange(len(theta)) + 0.5) / len(theta)))
    posterior, family = replace(posterior, theta=theta, normal=False), find_family("poisson")
    rows = Rows(np.array([[0.0, 1.0]]), np.zeros(1), np.ones(1), ())
    ((_, law),) = Predictive(posterior, family)(Splitter(posterior)(rows))
    eta = posterior.beta[:, 1]
    assert law.at(normal_scores(0.95))[0] == pytest.approx(np.quantile(eta, [0.025, 0.975]), rel=0.15)
    assert law.response_mean(family)[0] == pytest.approx(np.exp(eta).mean(), rel=0.2)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_limits_of_a_population_average_match_every_draw_integrated(link):
    posterior, family = made_posterior(0.3), find_family("binomial", link)
    rows = made_rows(12).redrawing([0, 1])
    ((_, law),) = Predictive(posterior, family).draws(Splitter(posterior)(rows), np.arange(len(rows)))
    exact = averaged_mean(family, law.known, law.variance)
    error = law.averaged_at(family, normal_scores(0.95)) - np.quantile(exact, [0.025, 0.975], axis=1).T
    assert np.abs(error / exact.std(axis=1)[:, None]).max() < 0.12


@pytest.mark.parametrize("link", [None, "logit", "probit", "cloglog"])
@pytest.mark.parametrize("doubt", [0.03, 0.1, 0.3])
def test_quick_limits_of_a_population_average_match_every_draw_integrated(link, doubt, monkeypatch):
    posterior, family = made_posterior(doubt), find_family("binomial" if link else "poisson", link)
    rows = made_rows(12).redrawing([0, 1])
    if doubt < 0.1:
        monkeypatch.delattr(ByDraws, "averaged_at")
    limits = Predictive(posterior, family).averaged_at(Splitter(posterior)(rows), normal_scores(0.95))
    roots = zip(rows.terms, map(posterior.root, posterior.terms))
    variance = sum(np.sum((term.Z @ root) ** 2, axis=2).T for term, root in roots)
    exact = averaged_mean(family, rows.offset[:, None] + rows.X @ posterior.beta.T, variance)
    tails = np.mean([exact < limits[:, :1], exact > limits[:, 1:]], axis=2)
    # The widest doubt falls back on 4,096 draws, whose tails have a standard error of 0.0025.
    assert tails == pytest.approx(0.025, abs=0.005 if doubt < 0.3 else 0.0075)


def test_the_average_over_units_has_its_closed_forms():
    eta, variance = np.array([-3.0, 0.4, 2.0]), np.array([4.0, 0.0, 1.0])
    assert averaged_mean(find_family("poisson"), eta, variance) == pytest.approx(np.exp(eta + variance / 2))
    probit = averaged_mean(find_family("binomial", "probit"), eta, variance)
    assert probit == pytest.approx(stats.norm.cdf(eta / np.sqrt(1 + variance)), abs=1e-7)


COUNTS = {
    "poisson": lambda eta, size: stats.poisson(np.exp(eta)),
    "negative_binomial": lambda eta, size: stats.nbinom(0.7, 0.7 / (0.7 + np.exp(eta))),
    "binomial": lambda eta, size: stats.binom(size, special.expit(eta)),
}


@given(
    st.sampled_from(sorted(COUNTS)),
    st.floats(-5, 7),
    st.sampled_from([0.0, 0.02, 0.5, 2.0]),
    st.sampled_from([1, 12, 5000]),
    st.sampled_from([0.001, 0.025, 0.5, 0.975]),
)
def test_count_quantiles_match_a_fine_sum(name, centre, sd, size, probability):
    law = CountPredictive(
        find_family(name), centre + sd * SCORES[None], np.array([float(size)]), [({"theta": 0.7}, 1.0)]
    )
    count = law.quantile(probability)
    scores = np.linspace(-7, 7, 20_001)
    weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    below, upto = (COUNTS[name](centre + sd * scores, size).cdf(y) @ weights for y in (count - 1, count))
    slack = 0.02 * min(probability, 0.05)
    assert below < probability + slack
    assert upto > probability - slack
    assert law.cdf(count)[0] == pytest.approx(upto, abs=1e-3)
