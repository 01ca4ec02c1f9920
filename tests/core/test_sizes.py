"""Where the algebra changes its way with a size, both ways give one answer on the same data."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles.agreement import assert_near
from oracles.simulation import simulate
from pandas.testing import assert_frame_equal
from plans import NO_CHAINS, fit_with
from scipy import stats

from benchmarks import scaling
from glmmvb import (
    Control,
    ConvergenceWarning,
    DataError,
    _arrays,
    fitting,
    glmer_vb,
    inference,
    monitor,
    whitening,
)
from glmmvb._arrays import LANES, LAPACK_SIZE
from glmmvb.families.counts import Poisson
from glmmvb.kernels.batches import batches_of
from glmmvb.model import shards
from glmmvb.policy import Plan, Route
from glmmvb.samplers import importance
from glmmvb.variational import messages, reduction, sweep, tuning
from glmmvb.variational.gaussian import invert_positive


def forced(*routes):
    return type("Forced", (Plan,), {"routes": lambda *_: list(routes)})(
        quick_chains=0, slow_chains=0, quick_importance=0
    )


def assert_one_fit(found, wanted, tolerance):
    for table in ("posterior", "ranef_table"):
        assert_frame_equal(getattr(found, table)(), getattr(wanted, table)(), rtol=tolerance, atol=tolerance)
    assert found.lower_bound == pytest.approx(wanted.lower_bound, abs=10 * tolerance)


@given(st.lists(st.sampled_from([1, 2, 3, 30, 64, 65, 200]), min_size=1, max_size=600), st.integers(1, 5))
def test_batches_hold_each_cluster_once_with_the_longest_last(counts, r):
    batches = batches_of(np.cumsum([0, *counts]), r)
    assert sorted(np.concatenate(list(map(np.unique, batches)))) == list(range(len(counts)))
    assert (np.diff(np.take(counts, batches)) >= 0).all()


@pytest.mark.parametrize(("kind", "family"), [("poisson", "poisson"), ("logit", "binomial")])
def test_clusters_side_by_side_or_alone_or_in_runs(kind, family, monkeypatch):
    data = simulate(kind, 21, 20).sample(frac=0.6, random_state=0)
    together = glmer_vb("y ~ x1 + (x1 | g)", data, family)
    monkeypatch.setattr(
        shards, "batches_of", lambda starts, _: np.arange(len(starts) - 1)[:, None].repeat(LANES, 1)
    )
    monkeypatch.setattr(shards, "_RUN_WORK", 1e4)
    assert_one_fit(glmer_vb("y ~ x1 + (x1 | g)", data, family), together, 1e-3)


@pytest.fixture(scope="module")
def diagnoses():
    """With weights, an offset, a timestamp, a covariate of the clusters, and a cluster of one row."""
    rng, g = np.random.default_rng(0), np.append(np.arange(3000) // 100, 30)
    data = pd.DataFrame({"g": g, "d": pd.Categorical(rng.integers(110, size=len(g))), "c": g % 3})
    data[["x", "o", "w"]], data["stamp"] = (
        rng.uniform(0.5, 2, (len(g), 3)),
        1.7e9 + rng.uniform(0, 99, len(g)),
    )
    data["y"] = rng.normal(data.x * rng.normal(size=31)[g] + rng.normal(size=31)[g] + data.o, data.w**-0.5)
    return "y ~ x + c + stamp + d + offset(o) + (x | g)", data, "gaussian"


def test_wide_data_reduced_and_sparse_or_row_by_row(diagnoses, monkeypatch):
    options, reduce, reduced = (
        {"weights": "w", "control": Control(effective_draws=100)},
        reduction._reduce,
        [],
    )
    monkeypatch.setattr(reduction, "_reduce", lambda shard: reduced.append(shard) or reduce(shard))
    quick = fit_with(replace(NO_CHAINS, condensed_work=np.inf), *diagnoses, **options)
    assert reduced
    for module in (reduction, tuning):
        monkeypatch.setattr(module, "is_wide", lambda width: False)
    for module in (_arrays, whitening):
        monkeypatch.setattr(module, "as_sparse", lambda columns: None)
    plain = fit_with(replace(NO_CHAINS, condensed_work=np.inf), *diagnoses, **options)
    assert_one_fit(quick, plain, 1e-5)
    assert quick.log_evidence == pytest.approx(plain.log_evidence, abs=1e-4)


@pytest.fixture(scope="module")
def of_the_units():
    """Fifty covariates of 300 units. The joint mode has their SD, and theirs, a tenth too low."""
    formula, data = scaling.model("gaussian", 8, 300, 51)
    names = [name for name in data if name[0] == "x"]
    data[names] = data.groupby("id")[names].transform("first")
    model = formula, data, "gaussian"
    return model, fit_with(forced(Route.IMPORTANCE), *model, control=Control(effective_draws=3000))


def test_many_covariates_of_the_units_move_the_normal(of_the_units):
    model, sampled = of_the_units
    fit = fit_with(forced(Route.NORMAL), *model)
    assert_near(fit.posterior(), sampled.posterior(), 0.04, 0.05, 0.12)
    assert fit.log_evidence == pytest.approx(sampled.log_evidence, abs=0.1)


def test_the_bounded_normal_declines_them(of_the_units):
    with pytest.warns(ConvergenceWarning, match="The refinement failed"):
        fit_with(forced(Route.BOUNDED), *of_the_units[0])


def test_products_of_covariances_summed_or_kept(monkeypatch):
    halves = np.random.default_rng(0).normal(size=(12, 4, 4))
    covs, forms = np.split(halves @ halves.swapaxes(1, 2), [9])
    wanted = np.einsum("aij,njk,bkl,nli->ab", forms, covs, forms, covs)
    for most in (4, 3):
        monkeypatch.setattr(messages, "_MOST_MULTIPLIED", most)
        total = messages.CovProducts.of(covs[:2]) + messages.CovProducts.of(covs[2:])
        assert_allclose((total * 2.5).traces(forms), 2.5 * wanted)


@pytest.mark.parametrize("size", [0, 1, 5, LAPACK_SIZE - 1, LAPACK_SIZE])
def test_small_and_large_inverses(size):
    half = np.random.default_rng(size).normal(size=(size, size + 3))
    matrix = half @ half.T
    inverse, log_determinant = invert_positive(np.tril(matrix))
    assert_allclose(inverse @ matrix, np.eye(size), atol=1e-9)
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert np.isnan(invert_positive(-matrix)[0]).all()
    assert_allclose(_arrays.lower_inverse(root := np.linalg.cholesky(matrix)) @ root, np.eye(size), atol=1e-9)


@given(st.sampled_from([3, 300]), st.integers(0, 5), st.integers(1, 5))
def test_products_of_few_and_of_many_small_matrices(count, r, k):
    a = np.random.default_rng(0).normal(size=(count, r, k))
    assert_allclose(_arrays.batch_outer(a, 2 * a), 2 * a @ a.swapaxes(1, 2), atol=1e-12)


@pytest.mark.parametrize("most", [3, 4])
def test_the_chance_of_few_or_of_more_events(most):
    y, mean = np.arange(-1.0, most + 1)[:, None], np.array([0, 1e-9, 0.3, 7, 500, 1e300])
    assert_allclose(Poisson().cdf(y, mean, np.ones(1), {}), stats.poisson.cdf(y, mean), rtol=1e-12)


def levels(count, structure=""):
    unit, level = np.divmod(np.arange(20 * count) // 2, count)
    data = {"g": unit, "f": pd.Categorical(level), "y": np.random.default_rng(0).normal(size=len(unit))}
    return f"y ~ 1 + {structure}(0 + f | g)", data, "gaussian"


def test_a_covariance_that_cannot_be_held_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(fitting, "available_memory", lambda: 2 * 10**9)
    with pytest.raises(DataError, match=r"\(0 \+ f \| g\) has 100 correlated effects.* 2.0 GB is at hand"):
        glmer_vb(*levels(100))
    with pytest.warns(ConvergenceWarning, match="max_sweeps"):
        assert len(glmer_vb(*levels(100, "diag"), control=Control(max_sweeps=1)).posterior()) == 102


def test_running_out_of_memory_says_what_to_do(monkeypatch):
    monkeypatch.setattr(inference, "fit_pooled", lambda *_: np.empty(2**58))
    with pytest.raises(DataError, match="ran out of memory. Use fewer") as caught:
        glmer_vb(*levels(2))
    assert isinstance(caught.value, MemoryError)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    ("module", "step", "calls", "method", "message"),
    [
        (importance, "propose", 0, "auto", "no time to refine"),
        (sweep, "_predict", 12, "auto", "within max_time"),
        (sweep, "_predict", 12, "ncvmp", "within max_time"),
    ],
)
def test_a_step_that_overruns_max_time_is_dropped(module, step, calls, method, message, threads, monkeypatch):
    lost, run = [], getattr(module, step)
    clock = type("Clock", (), {"perf_counter": lambda: time.perf_counter() + 1000 * (len(lost) > calls)})
    monkeypatch.setattr(monitor, "time", clock)
    monkeypatch.setattr(module, step, lambda *arguments: lost.append(None) or run(*arguments))
    options = {"method": method, "control": Control(max_time=500, threads=threads)}
    with pytest.warns(ConvergenceWarning, match=message):
        fit = fit_with(
            Plan(shard_rows=100), "y ~ x1 + (1 | g)", simulate("poisson", 40, 10), "poisson", **options
        )
    assert np.isfinite(fit.posterior()).all(axis=None)
    assert method == "ncvmp" or len(lost) <= calls + 2 * threads
    assert fit.conflict(method="message")["p"].notna().all()
