"""The three methods reach one fit, and stop when their budget says so."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles.likelihoods import KINDS, family_arguments
from oracles.simulation import response, simulate
from pandas.testing import assert_frame_equal
from plans import KASS_NATARAJAN, fit_with

from benchmarks import workloads
from glmmvb import Control, ConvergenceWarning, glmer_vb
from glmmvb.policy import Plan
from glmmvb.variational import sncvmp

METHODS = ("auto", "ncvmp", "sncvmp")


def fit(kind, terms, frame, method="auto", plan=None, **control):
    control = Control(**{"refine": False, **control})
    return fit_with(
        plan,
        f"{response(kind)} ~ x1 + w + {terms}",
        frame,
        method=method,
        control=control,
        prior=KASS_NATARAJAN,
        **family_arguments(kind),
    )


def gap(found, wanted):
    """The largest difference of two fits' means, in posterior SDs."""
    found, wanted = found.posterior(), wanted.posterior()
    return ((found["mean"] - wanted["mean"]) / wanted["sd"]).abs().max()


def fit_workload(name, method, **control):
    work = workloads.load(name)
    return glmer_vb(
        work.formula, work.data, work.family, method=method, control=Control(refine=False, **control)
    )


@pytest.fixture(scope="module")
def counts():
    return simulate("poisson", 300, 4, r=2)


@pytest.mark.parametrize("terms", ["(1 | g)", "(x1 | g)", "(x1 || g) + (1 | item)"])
@pytest.mark.parametrize("kind", KINDS)
def test_auto_stops_near_the_limit_of_the_plain_algorithm(kind, terms):
    frame = simulate(kind, 100, r=2, items=10)
    quick, limit = fit(kind, terms, frame), fit(kind, terms, frame, "ncvmp", tol=1e-12)
    assert gap(quick, limit) < 0.02
    assert quick.lower_bound == pytest.approx(limit.lower_bound, abs=0.01)
    assert len(quick.trace) < len(limit.trace)


@pytest.mark.parametrize("name", ["logit_10k", "poisson_25k"])
def test_auto_stops_near_its_limit_on_large_data(name):
    assert gap(fit_workload(name, "auto"), fit_workload(name, "auto", tol=1e-12)) < 0.02


@pytest.mark.parametrize("parametrization", ["partial", "centered", "noncentered"])
@pytest.mark.parametrize("kind", ["poisson", "logit", "gaussian"])
def test_auto_converges_under_every_parametrization(kind, parametrization):
    for seed in range(3):
        frame = simulate(kind, 24, r=2, trials=3, items=7, seed=seed)
        quick = fit(kind, "(x1 | g)", frame, parametrization=parametrization)
        assert (
            gap(quick, fit(kind, "(x1 | g)", frame, "ncvmp", parametrization=parametrization, tol=1e-12))
            < 0.02
        )


@pytest.mark.parametrize("terms", ["(x1 | g)", "(1 | g) + (1 | school)"])
def test_the_start_does_not_change_the_fit(counts, terms):
    assert gap(fit("poisson", terms, counts, init="pql"), fit("poisson", terms, counts)) < 0.03


@pytest.mark.parametrize("method", METHODS[:2])
def test_the_bound_rises(counts, method):
    found = fit("poisson", "(x1 | g)", counts, method)
    assert np.diff(found.trace.lower_bound).min() > -1e-3
    assert found.trace.seconds.is_monotonic_increasing
    assert found.lower_bound == pytest.approx(found.trace.lower_bound.iloc[-1], abs=0.01)


@pytest.mark.parametrize(
    ("name", "init", "batch_size", "stability"),
    [("logit_10k", "pql", 100, 16), ("poisson_25k", "glm", 504, 0)],
)
def test_the_stochastic_algorithm_ends_at_the_plain_ones_bound(name, init, batch_size, stability):
    paper = {"parametrization": "partial", "retune": False, "init": init, "tol": 1e-9}
    plain = fit_workload(name, "ncvmp", **paper)
    stochastic = fit_workload(name, "sncvmp", batch_size=batch_size, stability=stability, **paper)
    assert stochastic.lower_bound == pytest.approx(plain.lower_bound, abs=0.5)
    assert list(stochastic.trace.algorithm.drop_duplicates()) == ["sncvmp", "ncvmp"]
    if init == "glm":
        assert stochastic.trace.lower_bound.iloc[0] > plain.trace.lower_bound.iloc[0]


@pytest.mark.parametrize(
    "schedule", [{}, {"batch_size": 1}, {"batch_size": 7, "stability": 0}, {"batch_size": 10**6}]
)
@pytest.mark.parametrize("kind", ["poisson", "logit", "negative_binomial", "gaussian"])
def test_any_schedule_reaches_the_fit(kind, schedule):
    frame = simulate(kind, 40, r=2, trials=3)
    assert (
        gap(fit(kind, "(x1 | g)", frame, "sncvmp", tol=1e-10, **schedule), fit(kind, "(x1 | g)", frame))
        < 0.03
    )


def test_the_seed_sets_the_batches(counts):
    first, again, other = (
        fit("poisson", "(x1 | g)", counts, "sncvmp", batch_size=30, seed=seed) for seed in (1, 1, 2)
    )
    assert_array_equal(first.trace.lower_bound, again.trace.lower_bound)
    assert_frame_equal(first.posterior(), again.posterior(), check_exact=True)
    assert first.trace.lower_bound.iloc[0] != other.trace.lower_bound.iloc[0]


@pytest.fixture
def batches(monkeypatch):
    """Fills with each mini-batch's clusters and step."""
    seen, sweep, step = [], sncvmp.sweep, sncvmp.natural_step

    def watched_sweep(shard, *rest):
        seen.append({"clusters": shard.codes})
        return sweep(shard, *rest)

    def watched_step(state, sums, share):
        seen[-1]["step"] = share
        return step(state, sums, share)

    monkeypatch.setattr(sncvmp, "sweep", watched_sweep)
    monkeypatch.setattr(sncvmp, "natural_step", watched_step)
    return seen


@pytest.mark.parametrize("stability", [0, 4])
def test_batches_are_drawn_without_replacement_with_the_papers_steps(counts, batches, stability):
    found = fit("poisson", "(x1 | g)", counts, "sncvmp", batch_size=30, stability=stability)
    sweeps = np.array([batch["clusters"] for batch in batches]).reshape(-1, 10, 30)
    assert len(sweeps) == (found.trace.algorithm == "sncvmp").sum() >= 2
    for sweep in sweeps:
        assert_array_equal(np.sort(sweep.ravel()), np.arange(300))
    assert set(sweeps[0, 0]) != set(sweeps[1, 0])
    t = np.arange(len(batches)) / 10
    assert_allclose([batch["step"] for batch in batches], 1 / np.maximum(t + stability, 1))


def test_batches_cover_every_shard(counts, batches):
    fit("poisson", "(1 | g)", counts, "sncvmp", Plan(stochastic_shard_rows=100), batch_size=7, switch_tol=1)
    assert_array_equal(np.sort(np.concatenate([batch["clusters"] for batch in batches])), np.arange(300))


@pytest.mark.parametrize("budget", [{"max_sweeps": 1}, {"max_sweeps": 2}, {"max_time": 0}], ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_a_spent_budget_marks_the_fit_and_warns(counts, method, budget):
    with pytest.warns(ConvergenceWarning, match=next(iter(budget))):
        found = fit("poisson", "(x1 | g)", counts, method, refine=None, **budget)
    assert not found.converged
    assert len(found.trace) <= budget.get("max_sweeps", 1)
    assert "did not converge" in str(found.summary())
    assert np.isfinite(found.posterior()).all(axis=None)
    assert found.conflict().p.between(0, 1).all()
    assert found.lower_bound < fit("poisson", "(x1 | g)", counts).lower_bound


def test_a_budget_that_just_suffices_changes_nothing(counts):
    free = fit("poisson", "(x1 | g)", counts, refine=None)
    tight = fit("poisson", "(x1 | g)", counts, refine=None, max_sweeps=len(free.trace), max_time=600)
    assert tight.converged
    assert_frame_equal(tight.posterior(), free.posterior())


@pytest.mark.parametrize("wanted", [True, None])
def test_a_progress_bar_shows_only_on_request(counts, capsys, wanted):
    fit("poisson", "(1 | g)", counts, progress=wanted)
    printed = capsys.readouterr()
    assert ("passes" in printed.err, printed.out) == (bool(wanted), "")


def test_one_untuned_stochastic_sweep_ends_near_the_optimum():
    stochastic, plain = (fit_workload("poisson_25k", method, tol=1e-7) for method in ("sncvmp", "ncvmp"))
    assert stochastic.trace.algorithm.iloc[0] == "sncvmp"
    assert 0 < stochastic.lower_bound - stochastic.trace.lower_bound.iloc[0] < 15
    assert stochastic.lower_bound == pytest.approx(plain.lower_bound, abs=0.1)
    assert len(stochastic.trace) < len(plain.trace) / 3
