"""A slice of the hard-data sweep, the faults that the sweep has found, and calibration's own arithmetic."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hard.frozen import NAMES, hard_case
from plans import NO_CHAINS, fit_with

from benchmarks import calibrate, calibration_report, hard
from benchmarks.calibration_settings import Setting
from benchmarks.hard_cases import make_case
from glmmvb import Control, ConvergenceWarning, DataError, GlmmvbWarning, glmer_vb, inference
from glmmvb.diagnostics.leave_out import LeaveOut, _Refit
from glmmvb.policy import Plan
from glmmvb.samplers import importance
from glmmvb.variational import start

FINITE = [name for name in NAMES if name.startswith(("slice", "once_faulty", "huge_sd"))]


def briefly(control, **arguments):
    """With few draws, and chains that give up within seconds."""
    plan = Plan(quick_chains=2e8, slow_chains=5e8)
    return fit_with(plan, **arguments, control=replace(control, effective_draws=100))


@pytest.mark.parametrize("name", FINITE)
def test_a_hard_model_ends_in_a_finite_fit_or_in_our_own_words(name):
    result = hard.attempt(hard_case(name), briefly)
    assert result.ending != "fault", result.messages


def test_a_case_depends_on_its_number_alone():
    first, other, again = (make_case(number).arguments["data"] for number in (3, 4, 3))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("misbehave", "message"),
    [
        (lambda: np.log(np.zeros(1)), "RuntimeWarning"),
        (lambda: np.linalg.cholesky(-np.eye(2)), "LinAlgError"),
    ],
)
def test_the_sweep_notices_a_foreign_warning_or_error(misbehave, message):
    result = hard.attempt(hard_case("plain"), lambda **arguments: (misbehave(), glmer_vb(**arguments))[1])
    assert result.ending == "fault"
    assert message in result.messages[0]


def test_the_sweep_notices_an_estimate_far_from_its_generating_value():
    case = hard_case("plain")
    assert list(hard.attempt(replace(case, truth={**case.truth, "x": 5.0})).astray) == ["x"]


def _large_counts():
    rng = np.random.default_rng(1)
    g, effects = np.repeat(np.arange(30), 3), rng.standard_normal(30)
    y = rng.poisson(np.exp(14 + effects[g]) * rng.gamma(400, 1 / 400, 90))
    return pd.DataFrame({"y": y, "g": g}), effects.std(ddof=1)


@pytest.mark.parametrize("method", ["auto", "ncvmp", "sncvmp"])
def test_theta_does_not_take_the_spread_between_units_with_large_counts(method):
    data, sd = _large_counts()
    means = glmer_vb("y ~ 1 + (1 | g)", data, "negative_binomial", method=method).posterior()["mean"]
    assert means["sd_(Intercept)|g"] == pytest.approx(sd, rel=0.1)
    assert means["theta"] == pytest.approx(400, rel=0.5)


def test_inexact_local_steps_do_not_stall_the_fit():
    with pytest.warns(GlmmvbWarning) as caught:
        glmer_vb(**hard_case("inexact_steps").arguments | {"control": Control(max_sweeps=50)})
    assert not any("stalled" in str(given.message) for given in caught)


def test_a_refinement_that_breaks_down_leaves_the_variational_fit_with_a_warning(monkeypatch):
    monkeypatch.setattr(importance, "adapt", lambda *_: np.linalg.cholesky(-np.eye(2)))
    with pytest.warns(ConvergenceWarning, match="The refinement failed"):
        fit = fit_with(NO_CHAINS, "y ~ 1 + (1 | g)", _large_counts()[0], "negative_binomial")
    pd.testing.assert_frame_equal(fit.posterior(), fit.posterior(variational=True))


@pytest.mark.parametrize("name", ["runaway_pilot_1", "runaway_pilot_2"])
def test_the_pilot_runs_do_not_run_away_under_separation(name):
    with pytest.warns(GlmmvbWarning):
        fit = briefly(**hard_case(name).arguments)
    assert fit.log_evidence > fit.lower_bound
    assert -100 < fit.fixef()["treated"] < 0


@pytest.mark.parametrize(("name", "most"), [("dear_refits", 1), ("separated_refits", 0)])
@pytest.mark.long
def test_many_dear_draws_or_separation_leave_few_refits(name, most, monkeypatch):
    refits = []
    monkeypatch.setattr(LeaveOut, "_refit", lambda _, unit: refits.append(unit) or _Refit())
    assert hard.attempt(hard_case(name), partial(fit_with, NO_CHAINS)).ending == "warning"
    assert len(refits) <= most


def test_draws_that_miss_the_posterior_are_not_trusted_for_their_even_weights(monkeypatch):
    sample = importance.sample

    def missed(*arguments):
        found, effective = sample(*arguments)
        return replace(found, log_weights=found.log_weights - 50), effective

    monkeypatch.setattr(importance, "sample", missed)
    with pytest.warns(ConvergenceWarning, match="The refinement failed"):
        fit = fit_with(NO_CHAINS, "y ~ 1 + (1 | g)", _large_counts()[0], "negative_binomial")
    assert fit.log_evidence is None


def test_a_breakdown_of_the_linear_algebra_is_an_error_of_ours(monkeypatch):
    monkeypatch.setattr(start, "first_globals", lambda *_: np.linalg.cholesky(-np.eye(2)))
    with pytest.raises(DataError, match="extreme values"):
        glmer_vb("y ~ 1 + (1 | g)", _large_counts()[0], "poisson")


def test_calibration_passes_a_right_fit_and_catches_a_wrong_one(monkeypatch):
    setting = Setting("poisson", 10, 6)
    right = calibration_report.coverage(calibrate.run(calibrate.intervals, setting, range(30)))
    assert right.mean() > 0.88

    fit = Setting.fit
    monkeypatch.setattr(
        Setting, "fit", lambda self, data, seed: fit(self, data.assign(x=2 * data["x"]), seed)
    )
    wrong = {setting: calibrate.run(calibrate.intervals, setting, range(10))}
    assert calibration_report.coverage(wrong[setting])["x"] < 0.6
    assert any(" x covers" in miss for miss in calibration_report.misses(wrong))


def test_a_tuning_that_no_sweep_has_used_does_not_reach_the_fit(monkeypatch):
    """A stalled fit's last sweep may propose one that has overflowed."""
    arguments = hard_case("plain").arguments | {"control": Control(refine=False)}
    expected, gather = glmer_vb(**arguments).ranef_table(), inference.variational_posterior

    def overflowed(source, state, *rest):
        states = [replace(locals_, coupling=locals_.coupling * np.nan) for locals_ in state.states]
        return gather(source, replace(state, states=states), *rest)

    monkeypatch.setattr(inference, "variational_posterior", overflowed)
    pd.testing.assert_frame_equal(glmer_vb(**arguments).ranef_table(), expected)
