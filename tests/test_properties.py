"""Changes to the data, or to how it is worked on, that must leave the posterior as it is."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles.agreement import assert_near, assert_same, assert_same_predictions
from oracles.likelihoods import family_arguments
from oracles.simulation import response, simulate
from pandas.testing import assert_frame_equal
from plans import fit_with

from glmmvb import Control, glmer_vb
from glmmvb.policy import Plan

MODELS = [
    ("logit", "(1 | g)"),
    ("poisson", "(x1 | g)"),
    ("negative_binomial", "(1 | g)"),
    ("gaussian", "(x1 | g) + (1 | item)"),
    ("probit", "(1 | g) + (1 | item)"),
]
each_model = pytest.mark.parametrize(("kind", "terms"), MODELS)
few = settings(max_examples=3)
seeds = st.integers(0, 2**32 - 1)


def data(kind):
    return simulate(kind, 30, r=2, trials=3, items=12)


def fit(kind, terms, frame, plan=None, **options):
    return fit_with(plan, f"{response(kind)} ~ x1*w + {terms}", frame, **family_arguments(kind), **options)


@cache
def plain(kind, terms):
    return fit(kind, terms, data(kind))


@each_model
@few
@given(seed=seeds)
def test_row_order(kind, terms, seed):
    shuffled = fit(kind, terms, data(kind).sample(frac=1, random_state=seed))
    assert_same(shuffled, plain(kind, terms))
    assert_allclose(shuffled.predict().sort_index(), plain(kind, terms).predict(), atol=0.005)


@each_model
@few
@given(seed=seeds)
def test_relabelled_groups(kind, terms, seed):
    frame, labels = data(kind), np.random.default_rng(seed).permutation([f"unit {k}" for k in range(30)])
    relabelled, wanted = (
        fit(kind, terms, frame.assign(g=labels[frame.g], item=-frame.item)),
        plain(kind, terms),
    )
    assert_same(relabelled, wanted)
    assert_allclose(relabelled.ranef()["g"].loc[labels], wanted.ranef()["g"], atol=0.005)
    found, wanted = (each.conflict(method="message", group="g").p for each in (relabelled, wanted))
    assert_allclose(found.loc[labels], wanted, atol=0.002)


@each_model
@few
@given(power=st.integers(-9, 9).filter(bool), origin=st.floats(-1e4, 1e4))
def test_a_covariates_unit_and_origin(kind, terms, power, origin):
    frame, wanted = data(kind), plain(kind, terms)
    moved = fit(kind, terms, frame.assign(x1=(frame.x1 + origin) * 10.0**power))
    assert_same_predictions(moved, wanted)
    assert_near(moved.posterior().loc[["x1"]] * 10.0**power, wanted.posterior().loc[["x1"]], 0.02, 0.02, 0.05)
    assert moved.lower_bound == pytest.approx(wanted.lower_bound, abs=0.01)


@pytest.mark.parametrize(("unit", "origin"), [(1e-8, 0), (1e8, 0), (1, 1e7)])
@pytest.mark.parametrize("terms", ["(x1 | g)", "(x1 | g) + (1 | item)"])
def test_a_gaussian_responses_unit_and_origin(terms, unit, origin):
    frame, wanted = data("gaussian"), plain("gaussian", terms)
    moved = fit("gaussian", terms, frame.assign(y=frame.y * unit + origin))
    assert_allclose((moved.predict() - origin) / unit, wanted.predict(), atol=0.005)
    assert moved.log_evidence + len(frame) * np.log(unit) == pytest.approx(wanted.log_evidence, abs=0.01)


def test_contrast_coding():
    frame = data("poisson")
    formula, frame = "y ~ x1 + arm + (1 | g)", frame.assign(arm=np.array(list("abc"))[frame.item % 3])
    summed, treated = (
        glmer_vb(formula, frame, "poisson", contrasts={"arm": name}) for name in ("sum", "treatment")
    )
    assert_allclose(summed.predict(), treated.predict(), atol=0.01)
    assert summed.lower_bound == pytest.approx(treated.lower_bound, abs=0.01)


@pytest.mark.parametrize("kind", ["poisson", "negative_binomial", "logit"])
def test_a_whole_weight_repeats_its_row(kind):
    frame = data(kind)
    times = 1 + frame.item.to_numpy() % 3
    weighted, repeated = (
        fit(kind, "(1 | g)", frame, weights=times),
        fit(kind, "(1 | g)", frame.loc[frame.index.repeat(times)]),
    )
    assert_same(weighted, repeated)


@each_model
def test_shards_and_threads(kind, terms):
    wanted = plain(kind, terms)
    one, three = (
        fit(kind, terms, data(kind), Plan(shard_rows=50), control=Control(threads=threads))
        for threads in (1, 3)
    )
    assert_frame_equal(three.posterior(), one.posterior(), rtol=1e-9)
    assert_frame_equal(three.ranef_table(), one.ranef_table(), rtol=1e-9)
    assert_same(one, wanted)


@each_model
def test_a_fit_is_repeatable_and_its_seed_matters_little(kind, terms):
    wanted = plain(kind, terms).posterior()
    assert_frame_equal(fit(kind, terms, data(kind)).posterior(), wanted, check_exact=True)
    assert_near(fit(kind, terms, data(kind), control=Control(seed=1)).posterior(), wanted, sd=0.1)
