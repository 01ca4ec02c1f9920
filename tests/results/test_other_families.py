"""A family that results/ has never heard of gets right answers or a refusal."""

from dataclasses import replace

import numpy as np
import pytest
from results.example_fits import example
from scipy import stats

from glmmvb import ArgumentError, Fit
from glmmvb.model.families import Poisson


class Exponential(Poisson):
    name = "exponential"
    discrete = False

    def variance(self, mean, size, dispersion):
        return mean**2

    def sample(self, rng, mean, size, dispersion):
        return rng.exponential(mean)

    def cdf(self, y, mean, size, dispersion):
        return -np.expm1(-y / mean)


class Counts(Poisson):
    name = "counts"


def read_as(family, name="E"):
    return Fit(replace(example(name)._state, family=family))


def test_a_continuous_response_is_not_rounded():
    fit = read_as(Exponential())
    assert (fit.simulate(3) % 1 > 0).all(axis=None)
    assert list(fit.check().index) == ["dispersion"]
    y = fit._state.design.y
    expected = stats.norm.ppf(stats.expon(scale=fit.fitted()).cdf(y))
    assert fit.residuals("quantile")[y > 0].to_numpy() == pytest.approx(expected[y > 0])


def test_limits_that_need_counts_are_refused():
    fit = read_as(Exponential())
    with pytest.raises(ArgumentError, match="not the exponential family"):
        fit.predict(type="response", interval="prediction")
    with pytest.raises(ArgumentError, match="not the exponential family"):
        fit.plot("funnel")


def test_a_new_family_of_counts_gets_a_verdict():
    assert list(read_as(Counts(), "owls").check()["verdict"]) == ["overdispersed", "too many zeros"]
