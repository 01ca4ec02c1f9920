"""Fits of Dask frames, on a cluster of two processes."""

import logging
import os
import pickle
from functools import partial

import dask.dataframe as dd
import pandas as pd
import patsy
import pytest
from distributed import Client, LocalCluster
from plans import STREAMING, fit_with

from glmmvb import Control, DataError, GlmmvbWarning
from glmmvb.streaming.cluster import ClusterSource

MODEL = "y ~ scale(gappy) + site + (1 | id)"
glmer_vb = partial(fit_with, STREAMING)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    folder = str(tmp_path_factory.mktemp("workers"))
    with LocalCluster(n_workers=2, threads_per_worker=1, local_directory=folder, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2, timeout=60)
        yield client


def test_the_posterior_is_the_one_in_memory(client, parts, visits, agree, scratch):
    expected = glmer_vb(MODEL, visits, "binomial")
    fit = glmer_vb(MODEL, dd.read_parquet(parts).map_partitions(lambda part: part), "binomial")
    agree(fit, expected)
    assert not any(name.startswith("glmmvb") for name in os.listdir(scratch))
    found = pickle.loads(pickle.dumps(fit)).conflict("greater")  # noqa: S301
    pd.testing.assert_frame_equal(found, expected.conflict("greater"), atol=1e-4)


@pytest.mark.parametrize("kind", ["ordinal", "zeros"])
def test_thresholds_and_further_formulas(kind, client, further_models, agree):
    frame, formula, options = further_models[kind]
    options = {**options, "control": Control(refine=False)}
    agree(
        glmer_vb(formula, dd.from_pandas(frame, npartitions=3), **options),
        glmer_vb(formula, frame, **options),
    )


def test_empty_partitions_an_aliased_column_and_a_further_factor(client, visits, agree):
    frame = visits.assign(shifted=visits["x"] + 1000, score=visits["score"].where(visits.index < 3000))
    formula = "score ~ ns(t, 2) + x + shifted + (1 | clinic) + (1 | id)"
    options = {"weights": "w", "method": "ncvmp", "control": Control(tol=1e-4)}
    lazy = dd.from_pandas(frame, npartitions=6).map_partitions(lambda part: part[part.index >= 600])
    with pytest.warns(GlmmvbWarning, match="Dropped.*shifted"):
        fit = glmer_vb(formula, lazy, "gaussian", **options)
    with pytest.warns(GlmmvbWarning, match="Dropped.*shifted"):
        agree(fit, glmer_vb(formula, frame[600:], "gaussian", **options), 1e-6)


def test_a_regression_spline_and_a_contrast_of_patsys(client, visits, agree):
    formula = "count ~ cr(x, 3) + factor(y) + (1 | id)"
    options = {"family": "poisson", "contrasts": {"y": patsy.Sum()}}
    fit = glmer_vb(formula, dd.from_pandas(visits, npartitions=2), **options)
    agree(fit, glmer_vb(formula, visits, **options))


def test_two_values_nesting_and_weights_are_seen_across_partitions(visits):
    late = visits.index >= len(visits) // 2
    frame = visits.assign(
        wave=1 + late, three=visits.index // 1500, w=1 + late / 2, area=visits["clinic"] < 5
    )
    model = "score > 0 ~ wave + three + area + factor(clinic) + (1 | id)"
    lazy = dd.from_pandas(frame, npartitions=4)
    fits = []
    for data in (lazy, lazy.compute()):
        with (
            pytest.warns(GlmmvbWarning, match="Dropped"),
            pytest.warns(GlmmvbWarning, match="count as trials"),
        ):
            fits.append(
                glmer_vb(model, data, "binomial", weights="w", method="ncvmp", control=Control(tol=1e-2))
            )
    found, wanted = (fit.emmeans("wave", by="area").means for fit in fits)
    assert len(found) == 4 and found.notna().all(axis=None) and len(fits[0].emmeans("three").means) == 1
    pd.testing.assert_frame_equal(found, wanted, atol=1e-5)
    pd.testing.assert_frame_equal(*(fit.anova() for fit in fits), rtol=1e-4)


def test_no_random_term(client, visits, agree):
    fit = glmer_vb("count ~ x + site", dd.from_pandas(visits, npartitions=3), "poisson")
    agree(fit, glmer_vb("count ~ x + site", visits, "poisson"))


def test_the_stochastic_algorithm(client, visits, agree):
    options = {"method": "sncvmp", "control": Control(batch_size=50, tol=1e-9)}
    formula = "count ~ x + (1 | id)"
    fit = glmer_vb(formula, dd.from_pandas(visits, npartitions=2), "poisson", **options)
    assert "sncvmp" in set(fit.trace["algorithm"])
    agree(fit, glmer_vb(formula, visits, "poisson", **options))


def test_errors_name_their_place(client, parts, visits):
    bad = dd.from_pandas(visits.assign(y=visits["y"].mask(visits.index == 2000, -1)), npartitions=4)
    with pytest.raises(DataError, match="partition that starts at row 1,800.*negative"):
        glmer_vb(MODEL, bad, "poisson")
    frame = dd.read_parquet(parts)
    (parts / "part2.parquet").write_bytes(b"PAR1 and no more")
    with pytest.raises(DataError, match="part2.parquet"):
        glmer_vb(MODEL, frame, "binomial")


def test_large_arguments_reach_the_workers_too(client, visits, agree, monkeypatch):
    monkeypatch.setattr("glmmvb.streaming.cluster._LARGEST_COPIED", 0)
    arguments = {"family": "gaussian", "control": Control(refine=False)}
    fit = glmer_vb("score ~ x + (1 | id)", dd.from_pandas(visits, npartitions=2), **arguments)
    agree(fit, glmer_vb("score ~ x + (1 | id)", visits, **arguments), 1e-6)


def test_a_killed_worker_costs_only_time(client, parts, monkeypatch):
    def fit():
        return glmer_vb(MODEL, dd.read_parquet(parts), "binomial", control=Control(refine=False))

    expected, sweep, sweeps, victims = fit(), ClusterSource.map, [], []

    def killing(source, function, states, *arguments):
        sweeps.append(function)
        if len(sweeps) == 4:
            victims.append(client.who_has(states)[states[0].key][0])
            [nanny] = (n for n in client.cluster.workers.values() if n.worker_address == victims[0])
            os.kill(nanny.pid, 9)
        return sweep(source, function, states, *arguments)

    monkeypatch.setattr(ClusterSource, "map", killing)
    found = fit()
    assert victims and victims[0] not in client.nthreads()
    assert found.posterior().equals(expected.posterior()) and found.ranef()["id"].equals(
        expected.ranef()["id"]
    )


def test_without_a_client_the_partitions_are_streamed(parts, visits, agree):
    fit = glmer_vb(MODEL, dd.read_parquet(parts), "binomial", method="ncvmp")
    agree(fit, glmer_vb(MODEL, visits, "binomial", method="ncvmp"), 1e-6)


def test_many_categories_are_not_kept_for_each_partition(visits, agree, monkeypatch):
    monkeypatch.setattr("glmmvb.sources.categories.MOST_CATEGORIES", 550)
    frame = visits.assign(id=pd.Categorical(visits["id"] + 2**60).remove_categories([2**60 + 7]))
    fit = glmer_vb(MODEL, dd.from_pandas(frame, npartitions=3), "binomial", method="ncvmp")
    agree(fit, glmer_vb(MODEL, frame, "binomial", method="ncvmp"), 1e-6)


def test_partitions_that_lack_a_category_keep_the_order_of_the_rest(visits, write_parts, tmp_path, agree):
    frame = visits.assign(site=pd.Categorical(visits["site"], ["south", "north", "east"]))
    folder, options = write_parts(frame, tmp_path / "data", 2), {"family": "binomial", "method": "ncvmp"}
    first = frame[:1800].assign(site=frame["site"][:1800].cat.remove_unused_categories())
    first.to_parquet(folder / "part0.parquet", index=False)
    agree(glmer_vb(MODEL, dd.read_parquet(folder), **options), glmer_vb(MODEL, frame, **options), 1e-6)
