"""What it means for two posteriors to agree."""

import numpy as np
from numpy.testing import assert_allclose


def assert_near(found, wanted, mean=0.15, sd=0.07, limits=0.3):
    """For estimate tables. `mean` and `limits` are in posterior SDs, and `sd` is relative."""
    assert list(found.index) == list(wanted.index)
    errors = (found - wanted[found.columns]).div(wanted["sd"], axis=0)
    assert (errors.abs() <= [mean, sd, limits, limits]).all(axis=None), f"in SDs:\n{errors.round(3)}"


def assert_same(fit, other):
    """The same means and SDs, up to the tolerance of convergence, whatever the parameters are called."""
    found, wanted = (each.posterior()[["mean", "sd"]].to_numpy() for each in (fit, other))
    assert_allclose((found - wanted) / wanted[:, 1:], 0, atol=0.02)


def assert_same_predictions(fit, other):
    wanted = other.predict(interval="credible").to_numpy()
    sd = np.diff(wanted[:, 1:]) / 4
    assert_allclose((fit.predict().to_numpy()[:, None] - wanted[:, :1]) / sd, 0, atol=0.02)
