"""From a design to whitened shards and blocks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles.simulation import simulate

from glmmvb.families import find_family
from glmmvb.formula.learning.learn import make_design
from glmmvb.formula.parsed import parse
from glmmvb.model.layout import DataSummary, plan_layout
from glmmvb.model.shards import join_shards, make_shards
from glmmvb.policy import Plan
from glmmvb.whitening import Moments, Whitening


def columns_and_weights(rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 3))
    columns = np.column_stack([np.ones(rows), 1.7e9 + x[:, 0], 1e-7 * (x[:, 0] + x[:, 1]), 1e8 * x[:, 2]])
    return columns, rng.integers(3, size=rows).astype(float)


def test_moments_merge_across_chunks():
    columns, weights = columns_and_weights(20_000)
    parts = [Moments.of(columns[at], weights[at]) for at in (slice(0), slice(7), slice(7, None))]
    merged = parts[0] + parts[1] + parts[2]
    assert_allclose(merged.mean, np.average(columns, axis=0, weights=weights))
    wanted = np.cov(columns[:, 1:].T, aweights=weights, ddof=0)
    assert_allclose(merged.products[1:, 1:] / merged.weight, wanted, rtol=1e-4)
    assert merged.variances[0] == 0


@pytest.mark.parametrize("kept", [slice(None), slice(1, None)], ids=["intercept", "none"])
def test_whitened_columns_are_orthonormal_at_any_scale(kept):
    columns, weights = columns_and_weights(500)
    white = Whitening.of(Moments.of(columns[:, kept], weights), 3.0).apply(columns[:, kept])
    assert_allclose(white.T * weights @ white / weights.sum(), 9 * np.eye(white.shape[1]), atol=1e-5)


def laid_out(terms, frame):
    family = find_family("poisson")
    recipe, design = make_design(parse(f"y ~ x1 + {terms}"), frame, family, offset="row", weights="n")
    codes = {term.group: term.codes[design.weights > 0] for term in design.terms}
    return design, plan_layout(DataSummary.of(design, family), recipe, list(codes.values()), Plan())


@pytest.fixture
def frame():
    frame = simulate("poisson", 24, items=5)
    return frame.assign(
        row=frame.index / 1000, n=1 * (frame.g != 3) * (frame.index % 9 != 0) * (frame.item != 2)
    )


@pytest.mark.parametrize("seed", [None, 4])
def test_shards_hold_each_row_with_weight_once_in_whole_clusters(frame, seed):
    design, layout = laid_out("(x2 | item) + (x1 | g)", frame)
    shards = make_shards(design, layout, 30, seed)
    assert len(shards) > 1
    shard = join_shards(shards)
    rows = np.rint(1000 * shard.offset).astype(int)
    assert_array_equal(np.sort(rows), np.flatnonzero(frame.n))
    assert len(set(shard.codes)) == shard.clusters == 23
    assert_array_equal(shard.per_row(shard.codes), frame.g[rows])
    assert_array_equal(shard.y, frame.y[rows])
    assert_allclose(shard.X[:, :2], design.X[rows] @ layout.fixed.to_user)
    item, g = design.terms
    assert_allclose(shard.Z, g.Z[rows] @ layout.terms[1].to_user)
    b = np.random.default_rng(0).normal(size=layout.sparse_count)
    effects = b[layout.blocks.unit_columns[0]] @ layout.terms[0].to_user.T
    assert_allclose(shard.sparse.matrix @ b, np.sum(item.Z * effects[item.codes], axis=1)[rows])


@pytest.mark.parametrize(
    ("terms", "runs"),
    [
        ("(1 | g) + (x1 | school)", ((2, 6),)),
        ("(1 | g) + (1 | item)", ((4, 1),)),
        ("(1 | school) + (1 | g) + (1 | item)", ((10, 1),)),
    ],
)
def test_nesting_gives_small_blocks_and_crossing_one(frame, terms, runs):
    blocks = laid_out(terms, frame)[1].blocks
    assert (blocks.runs, blocks.exact) == (runs, True)
