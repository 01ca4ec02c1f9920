"""Fits of files that are too large for memory_limit."""

import errno
import os
import pickle
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from plans import STREAMING, fit_with

import glmmvb
from glmmvb import ArgumentError, Control, DataError, GlmmvbWarning, glmer_vb
from glmmvb.policy import Plan
from glmmvb.sources.chunks import read_chunks
from glmmvb.streaming import budget, disk
from glmmvb.streaming import scratch as scratch_module
from glmmvb.streaming import streamed as streamed_module
from glmmvb.variational import subsample

MODEL = "y ~ scale(gappy) + site + (1 | id)"


def streamed(formula, data, family="binomial", control=None, plan=STREAMING, **options):
    return fit_with(
        plan, formula, data, family, control=Control(memory_limit="1kB", **control or {}), **options
    )


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        (MODEL, "binomial", {}),
        (MODEL, "binomial", {"method": "ncvmp"}),
        ("cbind(k, n - k) ~ poly(x, 2) + (1 | id)", "binomial", {"link": "probit", "weights": "w"}),
        ("count ~ ns(x, 3) + offset(log(n)) + (1 | id)", "poisson", {}),
        ("count ~ x + (1 | id)", "negative_binomial", {"offset": "t"}),
        ("score ~ site + (1 + t | id)", "gaussian", {"weights": "w"}),
        ("score ~ x + (1 | clinic) + (1 | id)", "gaussian", {"contrasts": {}}),
        ("score ~ 0 + site + (t || id) + (0 + t | clinic)", "gaussian", {"method": "ncvmp"}),
        ("cbind(k, n - k) ~ x + (1 | id)", "binomial", {"method": "ncvmp"}),
        ("y ~ x + (1 | id) + (1 | site:clinic)", "binomial", {"method": "ncvmp"}),
    ],
)
def test_the_posterior_is_the_one_in_memory(formula, family, options, parts, visits, agree, scratch):
    agree(streamed(formula, parts, family, **options), glmer_vb(formula, visits, family, **options))
    assert os.listdir(scratch) == []


@pytest.mark.parametrize("kind", ["ordinal", "zeros"])
def test_thresholds_and_further_formulas_are_those_in_memory(
    kind, further_models, write_parts, tmp_path, agree
):
    frame, formula, options = further_models[kind]
    fit = streamed(formula, write_parts(frame, tmp_path / "parts"), **options)
    agree(fit, expected := glmer_vb(formula, frame, **options))
    fit.save(tmp_path / "fit.zip")
    assert glmmvb.compare(glmmvb.load(tmp_path / "fit.zip"), expected)["elpd_diff"].min() > -0.5


def test_the_stochastic_algorithm_ends_at_the_same_fit(parts, visits, agree):
    options = {"tol": 1e-10, "batch_size": 50}
    fit = streamed(MODEL, parts, method="sncvmp", control=options)
    assert "sncvmp" in set(fit.trace["algorithm"])
    agree(fit, glmer_vb(MODEL, visits, "binomial", method="sncvmp", control=Control(**options)))


def test_threads_change_no_figure(parts, monkeypatch):
    fits = [streamed(MODEL, parts, method="ncvmp", control={"threads": threads}) for threads in (1, 2)]
    monkeypatch.setattr(scratch_module, "_POSITIONAL", False)
    fits.append(streamed(MODEL, parts, method="ncvmp", control={"threads": 2}))
    assert fits[0].posterior().equals(fits[1].posterior()) and fits[0].posterior().equals(fits[2].posterior())


def test_hive_partitions_csv_and_text_ids(visits, tmp_path, agree):
    frame = visits.assign(id=visits["id"].map("{:04d}".format))
    frame.to_parquet(tmp_path / "hive", partition_cols=["site"])
    frame.to_csv(tmp_path / "visits.csv", index=False)
    for path in (tmp_path / "hive", tmp_path / "visits.csv"):
        agree(streamed(MODEL, path, method="ncvmp"), glmer_vb(MODEL, path, "binomial", method="ncvmp"), 1e-6)


@pytest.mark.parametrize("categories", ["shared", "each file's own", "one file's only"])
def test_many_categorical_ids_are_read_as_their_values(categories, visits, tmp_path, agree, monkeypatch):
    monkeypatch.setattr("glmmvb.sources.categories.MOST_CATEGORIES", 550)
    frame = visits.assign(id=visits["id"].map("p{:03d}".format).mask(visits.index % 97 == 0))
    shared = pd.CategoricalDtype(sorted(frame["id"].dropna().unique()))
    (folder := tmp_path / "data").mkdir()
    for at in range(4):
        kind = {"shared": shared, "each file's own": "category"}.get(
            categories, shared if at == 2 else object
        )
        frame[900 * at : 900 * (at + 1)].astype({"id": kind}).to_parquet(folder / f"part{at}.parquet")
    chunks = list(read_chunks(folder, lambda names: (["id", "y"], ["id"]), ["id"]))
    assert not any(isinstance(chunk["id"].dtype, pd.CategoricalDtype) for chunk in chunks)
    agree(streamed(MODEL, folder, method="ncvmp"), glmer_vb(MODEL, frame, "binomial", method="ncvmp"), 1e-6)


def test_a_predictor_keeps_its_order_among_many_categories(visits, write_parts, tmp_path, agree, monkeypatch):
    monkeypatch.setattr("glmmvb.sources.categories.MOST_CATEGORIES", 3)
    frame = visits.assign(site=pd.Categorical(visits["site"], ["south", "west", "north", "east"]))
    formula, folder = "y ~ ordered(site) + (1 | id)", write_parts(frame, tmp_path / "data")
    agree(
        streamed(formula, folder, method="ncvmp"), glmer_vb(formula, frame, "binomial", method="ncvmp"), 1e-6
    )


def test_buckets_that_are_dealt_twice_give_the_same_shards(parts, monkeypatch):
    expected = streamed(MODEL, parts, method="ncvmp")
    monkeypatch.setattr("glmmvb.streaming.buckets._MOST_PILES", 3)
    assert streamed(MODEL, parts, method="ncvmp").ranef_table().equals(expected.ranef_table())


@pytest.mark.long
def test_compare_matches_clusters_that_are_listed_in_another_order(parts, visits):
    backwards = visits.assign(id=pd.Categorical(visits["id"], np.arange(600)[::-1]))
    formula = "y ~ x + (1 | id)"
    usual, *others, renamed = (
        glmer_vb("y ~ t + (1 | id)", frame, "binomial")
        for frame in (visits, backwards, visits.astype({"id": str}), visits.assign(id=visits["id"] + 1))
    )
    for fit in (glmer_vb(formula, visits, "binomial"), streamed(formula, parts)):
        expected = pytest.approx(glmmvb.compare(fit, usual)["se_diff"].max(), rel=0.01)
        for other in others:
            assert glmmvb.compare(fit, other)["se_diff"].max() == expected
            assert glmmvb.compare(other, fit)["se_diff"].max() == expected
    with pytest.warns(GlmmvbWarning, match="the fit that has id does not hold"):
        assert glmmvb.compare(fit, renamed)["elpd"].isna().tolist() == [False, True]


def test_a_file_of_missing_values_and_an_aliased_column(visits, write_parts, tmp_path, agree):
    frame = visits.assign(site=visits["site"].where(visits.index >= 900), twice=2 * visits["x"])
    formula, folder = "y ~ x + twice + site + (1 | id)", write_parts(frame, tmp_path / "data")
    with pytest.warns(GlmmvbWarning, match="Dropped.*twice"):
        fit = streamed(formula, folder, method="ncvmp")
    with pytest.warns(GlmmvbWarning, match="Dropped.*twice"):
        agree(fit, glmer_vb(formula, frame, "binomial", method="ncvmp"), 1e-6)


def test_weights_can_change_which_factor_gives_the_clusters(visits, write_parts, tmp_path, agree):
    frame = visits.assign(w=1.0 * (visits["id"] < 60), ward=visits.index % 90)
    arguments = {"family": "gaussian", "weights": "w", "method": "ncvmp"}
    formula, folder = "score ~ x + (1 | id) + (1 | ward)", write_parts(frame, tmp_path / "data")
    agree(streamed(formula, folder, **arguments), glmer_vb(formula, frame, **arguments), 1e-6)


def test_what_follows_a_fit_needs_no_file(parts, visits, tmp_path):
    fit, expected = streamed(MODEL, parts), glmer_vb(MODEL, visits, "binomial")
    parts.rename(tmp_path / "moved")
    fit = pickle.loads(pickle.dumps(fit))  # noqa: S301
    fit.save(tmp_path / "fit.zip")
    for found in (fit, glmmvb.load(tmp_path / "fit.zip")):
        for alternative in ("two-sided", "greater", "less"):
            pd.testing.assert_frame_equal(
                found.conflict(alternative), expected.conflict(alternative), atol=1e-4
            )
        assert "Divergent units" in str(found.summary())
        assert glmmvb.compare(found, expected)["elpd_diff"].abs().max() < 0.01
    np.testing.assert_allclose(fit.predict(visits[:50]), expected.predict(visits[:50]), atol=1e-4)
    with pytest.raises(DataError, match="read them in pieces"):
        fit.conflict(method="cv")
    with pytest.raises(DataError, match="in pieces"):
        fit.residuals()


def test_update_reads_the_files_again(parts, visits, agree):
    fit = streamed("y ~ x + (1 | id)", parts, method="ncvmp", control={"tol": 1e-10})
    expected = glmer_vb(
        "y ~ x + site + (1 | id)", visits, "binomial", method="ncvmp", control=Control(tol=1e-10)
    )
    agree(fit.update(". ~ . + site"), expected)


def test_small_data_keeps_every_check(visits, tmp_path):
    frame, formula = visits[visits["id"] < 30], "score ~ x + (1 | id)"
    frame.to_parquet(tmp_path / "few.parquet")
    found = streamed(formula, tmp_path / "few.parquet", "gaussian", plan=Plan()).conflict(method="cv")
    pd.testing.assert_frame_equal(
        found, glmer_vb(formula, frame, "gaussian").conflict(method="cv"), atol=1e-3
    )


def test_one_pair_of_draws_a_shard_gives_the_elpd(make_visits, write_parts, tmp_path):
    frame, plan = make_visits(3000), replace(STREAMING, many_shards=8)
    fit, expected = (
        streamed(MODEL, write_parts(frame, tmp_path / "data"), plan=plan),
        glmer_vb(MODEL, frame, "binomial"),
    )
    assert fit._state.posterior.normal
    found, wanted = (each._state.outcome.checks.leave_one_out(0) for each in (fit, expected))
    assert 1e-6 < np.abs(found - wanted).max() < 0.02
    assert abs(found.sum() - wanted.sum()) < 0.3


def test_the_subsamples_stay_within_the_limit(make_visits, write_parts, tmp_path, agree, monkeypatch):
    frame, formula = make_visits(7000), "y ~ x + factor(clinic) + (1 | id)"
    expected, join, sizes = glmer_vb(formula, frame, "binomial"), subsample.join_shards, []

    def measuring(shards):
        sizes.append((joined := join(shards)).X.nbytes)
        return joined

    monkeypatch.setattr(subsample, "join_shards", measuring)
    agree(streamed(formula, write_parts(frame, tmp_path / "data")), expected, 1e-6)
    assert sum(sizes) > STREAMING.least_budget / 2 and max(sizes) < STREAMING.least_budget / 16


def test_condensed_rows_are_gathered_only_if_they_fit(make_visits, write_parts, tmp_path, agree):
    plan = replace(STREAMING, condensed_work=0)
    frame, formula = make_visits(600), "score ~ x + (1 | clinic)"
    folder, expected = write_parts(frame, tmp_path / "data"), fit_with(plan, formula, frame, "gaussian")
    for limit, condensed in ((1_500_000, True), (15_000, False)):
        agree(fit := streamed(formula, folder, "gaussian", plan=replace(plan, least_budget=limit)), expected)
        assert (fit._state.outcome.checks.checks.refinement.condensed is not None) == condensed


def test_units_too_large_to_keep_fall_back_on_messages(make_visits, write_parts, tmp_path):
    plan = replace(STREAMING, least_budget=400_000)
    frame = make_visits(600).assign(clinic=lambda frame: frame["clinic"].clip(upper=6))
    frame["score"] += 5 * (frame["clinic"] == 6)
    fit = streamed("score ~ x + (1 | clinic)", write_parts(frame, tmp_path / "data"), "gaussian", plan=plan)
    assert set(fit.conflict()["method"]) == {"message"}
    with pytest.warns(GlmmvbWarning, match="Leaving out 1 of the units of clinic"):
        fit.save(tmp_path / "fit.zip")
    with pytest.raises(ArgumentError, match="too many rows to keep"):
        fit.conflict(method="cv")


def test_refusals_say_what_to_do(parts, make_visits, write_parts, tmp_path, monkeypatch):
    with pytest.raises(ArgumentError, match="offset= must be a column's name.*memory_limit"):
        streamed(MODEL, parts, offset=np.zeros(3600))
    crossed = make_visits(2600).assign(item=lambda frame: frame.index % 2550)
    with pytest.raises(DataError, match=r"2,550 \(item\).*memory_limit"):
        streamed("y ~ (1 | id) + (1 | item)", write_parts(crossed, tmp_path / "crossed"))
    monkeypatch.setattr(streamed_module, "available_memory", lambda: 10_000)
    with pytest.raises(DataError, match="one of clinic has 3"):
        streamed("y ~ x + (1 | clinic)", parts)


def test_an_error_says_which_rows_it_has_seen(visits, write_parts, tmp_path):
    with pytest.raises(DataError, match=r"has rows 0 to \d+: The response k has"):
        streamed("k ~ x + (1 | id)", write_parts(visits, tmp_path / "data"))


def _cut_short(path, frame):
    path.write_bytes(path.read_bytes()[:-100])


def _garble(path, frame):
    content = path.read_bytes()
    path.write_bytes(content[:4] + b"\xff" * 2000 + content[2004:])


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (_cut_short, "part2.parquet is not a readable Parquet"),
        (_garble, "part2.parquet is not a readable Parquet"),
        (
            lambda path, frame: frame.drop(columns="site").to_parquet(path),
            "part2.parquet has no column 'site'",
        ),
        (
            lambda path, frame: frame.astype({"gappy": str}).to_parquet(path),
            "'gappy'.*text in .*part2.parquet",
        ),
        (lambda path, frame: frame.astype({"id": str}).to_parquet(path), "'id'.*text in .*part2.parquet"),
    ],
)
def test_a_bad_file_is_named(damage, words, parts, visits, scratch):
    damage(parts / "part2.parquet", visits)
    with pytest.raises(DataError, match=words):
        streamed(MODEL, parts)
    assert os.listdir(scratch) == []


@pytest.mark.parametrize("writes", [0, 60, 300])
@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_full_disk_or_ctrl_c_leaves_nothing_behind(fault, writes, parts, scratch, monkeypatch):
    before = {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in parts.iterdir()}
    write, spaces = scratch_module.Scratch._write, []

    def failing(space, buffer, offset):
        spaces.append(space)
        if len(spaces) > writes:
            raise fault
        return write(space, buffer, offset)

    monkeypatch.setattr(scratch_module.Scratch, "_write", failing)
    with pytest.raises((DataError, KeyboardInterrupt)) as caught:
        streamed(MODEL, parts, control={"threads": 2})
    assert caught.value is fault or (
        str(scratch) in str(caught.value) and "No space left" in str(caught.value)
    )
    assert os.listdir(scratch) == [] and all(space._file.closed for space in spaces)
    assert not any(thread.name.startswith("glmmvb") for thread in threading.enumerate())
    assert before == {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in parts.iterdir()}


def test_the_scratch_file_stops_growing(parts, monkeypatch):
    sweep, sizes = disk.DiskSource.map, []

    def measuring(source, *arguments):
        sizes.append(os.fstat(source._scratch._file.fileno()).st_size)
        return sweep(source, *arguments)

    monkeypatch.setattr(disk.DiskSource, "map", measuring)
    streamed(MODEL, parts, method="ncvmp")
    assert len(sizes) > 12 and sizes[-1] <= sizes[4] + scratch_module.PAGE_BYTES


def test_an_older_generation_can_be_used_again():
    def step(shard, state, amount):
        return shard + amount + (0 if state is None else state), [0]

    with scratch_module.Scratch() as scratch:
        source = disk.DiskSource(scratch, [np.arange(3.0), np.arange(2.0)], 2, 10**6)
        first = latest = source.map(step, None, 1)[0]
        for _ in range(4):
            latest = source.map(step, latest, 10)[0]
        chained, visited = source.chain(lambda shard, state, n: (2 * state, n + 1), first, [1, 1], 0)
        found = [source.read(lambda shard, state: state.tolist(), each) for each in (first, latest, chained)]
    assert found == [[1, 2, 3, 1, 2], [41, 46, 51, 41, 46], [1, 2, 3, 4, 8]] and visited == 2


def test_only_what_exceeds_the_limit_is_streamed(parts):
    def in_memory(formula, limit):
        control = Control(memory_limit=limit)
        return glmer_vb(formula, parts, "poisson", method="ncvmp", control=control)._state.design is not None

    assert in_memory("count ~ x + (1 | id)", None) and in_memory("count ~ x + (1 | id)", "1MB")
    assert not in_memory("count ~ factor(clinic) * x + (1 | id)", "1MB")


def test_levels_that_come_late_count_towards_the_limit(visits, write_parts, tmp_path, monkeypatch):
    folder = write_parts(visits.assign(day=visits.index // 90), tmp_path / "data")
    design, sizes = disk.design_of, []

    def measuring(frame, recipe):
        sizes.append((found := design(frame, recipe)).X.nbytes)
        return found

    monkeypatch.setattr(disk, "design_of", measuring)
    control = Control(memory_limit="1.5MB", refine=False)
    assert (
        fit_with(
            STREAMING, "score ~ factor(day) + (1 | id)", folder, "gaussian", control=control
        )._state.design
        is None
    )
    assert max(sizes) < 1.5e6 / 30


def test_the_default_limit_is_half_of_the_control_group(tmp_path, monkeypatch):
    (tmp_path / "jobs" / "one").mkdir(parents=True)
    (tmp_path / "jobs" / "memory.max").write_text("600000000\n")
    (tmp_path / "jobs" / "one" / "memory.max").write_text("max\n")
    (tmp_path / "membership").write_text("0::/jobs/one\n")
    monkeypatch.setattr(budget, "_CGROUPS", tmp_path)
    monkeypatch.setattr(budget, "_MEMBERSHIP", tmp_path / "membership")
    assert budget.memory_limit(Control()) == 300_000_000
