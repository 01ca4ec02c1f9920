"""The league table, against brute-force integration of the Bristol data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from plans import KASS_NATARAJAN
from scipy import special, stats

import glmmvb
from glmmvb import ArgumentError, glmer_vb


@pytest.fixture(scope="module")
def bristol(load):
    return glmer_vb(
        "cbind(deaths, operations - deaths) ~ 1 + (1 | hospital)",
        load("bristol"),
        "binomial",
        prior=KASS_NATARAJAN,
    )


@pytest.fixture(scope="module")
def integrated(load):
    """A grid of logits, and on it the weight of each (intercept, SD) and each hospital's mass given them."""
    frame = load("bristol")
    logit = np.linspace(-4, 0, 401)
    rate = frame.deaths.sum() / frame.operations.sum()
    scale = len(frame) / (frame.operations.sum() * rate * (1 - rate))
    mean, sd = (
        axis.ravel() for axis in np.meshgrid(np.linspace(-2.7, -1.2, 41), np.geomspace(0.06, 1.3, 41))
    )
    likelihood = stats.binom.pmf(
        *frame[["deaths", "operations"]].to_numpy().T[:, :, None], special.expit(logit)
    )
    mass = stats.norm.pdf(logit, mean[:, None, None], sd[:, None, None]) * likelihood
    prior = stats.norm.pdf(mean, 0, np.sqrt(1000)) * stats.invgamma.pdf(sd**2, 0.5, scale=scale / 2) * sd**2
    weight = prior * mass.sum(axis=2).prod(axis=1)
    return logit, weight / weight.sum(), mass / mass.sum(axis=2, keepdims=True)


def test_the_first_hospitals_mortality(bristol, integrated):
    logit, weight, mass = integrated
    own = weight @ mass[:, 0]
    limits = special.expit(np.interp([0.025, 0.975], np.cumsum(own) - own / 2, logit))
    found = bristol.predict(type="response", interval="credible").iloc[0]
    assert_allclose(found, [own @ special.expit(logit), *limits], atol=0.004)
    assert_allclose(found[["lower", "upper"]], [0.17, 0.31], atol=0.01)


def test_the_chances_of_being_highest_and_lowest(bristol, integrated):
    _, weight, mass = integrated
    table, below = bristol.ranks().sort_index(), np.cumsum(mass, axis=2) - mass / 2
    for name, beaten in (("p_highest", below), ("p_lowest", 1 - below)):
        beaten = np.maximum(beaten, 1e-20)
        chances = weight @ np.sum(mass * beaten.prod(axis=1, keepdims=True) / beaten, axis=2)
        assert_allclose(table[name], chances, atol=0.015)
    assert table.loc[1, "p_highest"] == pytest.approx(0.95, abs=0.015)


def test_the_table_is_ordered_and_needs_no_data(bristol, tmp_path):
    table = bristol.ranks()
    assert table.index[0] == 1
    assert table["rank"].tolist() == list(range(1, 13))
    assert table["mean"].is_monotonic_decreasing
    bristol.save(tmp_path / "fit.zip")
    assert_frame_equal(glmmvb.load(tmp_path / "fit.zip").ranks(), table)


def test_a_slopes_ranks_by_hand(load):
    fit = glmer_vb("Reaction ~ Days + (Days | Subject)", load("sleepstudy"), "gaussian")
    table = fit.ranks(term="Days", level=0.8)
    draws = fit.draws(10_000, seed=5, effects=True)[[f"Days|Subject[{unit}]" for unit in table.index]]
    places = draws.rank(axis=1, ascending=False)
    assert_allclose(table[["rank_lower", "rank_upper"]], places.quantile([0.1, 0.9]).T, atol=1)
    assert_allclose(table["p_lowest"], (places == 18).mean(), atol=0.02)
    assert_allclose(table["mean"], fit.ranef()["Subject"]["Days"][table.index])
    with pytest.raises(ArgumentError, match="'Days'"):
        fit.ranks(term="Day")


def test_a_unit_with_no_weight_is_not_ranked(load):
    frame = load("sleepstudy")
    fit = glmer_vb("Reaction ~ Days + (1 | Subject)", frame, "gaussian", weights=1.0 * (frame.Subject != 308))
    assert len(fit.ranks()) == 17
    assert 308 not in fit.ranks().index
    assert fit.ranks()["p_highest"].sum() == pytest.approx(1)
