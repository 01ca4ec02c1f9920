"""Leaving out the units of any factor, against closed forms, refits and plain sums."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.simulation import simulate
from plans import NO_CHAINS, STREAMING, fit_with
from scipy import special, stats

import glmmvb
from benchmarks.leave_out import FORMULA, STUDIES, Study, by_refits, closed_form, ours
from glmmvb import ArgumentError, Control, GlmmvbWarning, Prior, compare, datasets, glmer_vb, inference
from glmmvb.diagnostics import leave_out, refits
from glmmvb.diagnostics.cavity import moved_draws
from glmmvb.model import layout
from glmmvb.policy import Plan

PROFILE = replace(NO_CHAINS, most_sampled_effects=0)


@cache
def exact(study):
    data = study.draw()
    fit = glmer_vb(FORMULA, data, "gaussian", control=Control(effective_draws=2000))
    return data, fit, closed_form(data, fit, 10)


def assert_agrees(found, wanted, p=0.01, elpd=0.5):
    assert_allclose(found["p"], wanted["p"], atol=p)
    assert found["elpd"].sum() == pytest.approx(wanted["elpd"].sum(), abs=elpd)


@pytest.mark.parametrize("name", "ab")
@pytest.mark.parametrize("study", [STUDIES[0], STUDIES[2]], ids=["nested", "crossed"])
def test_a_gaussian_response_has_its_closed_form(study, name):
    _, fit, wanted = exact(study)
    assert_agrees(ours(fit, name), wanted[name])


def test_the_chains_have_it_too():
    data, _, wanted = exact(STUDIES[0])
    fit = glmer_vb(FORMULA, data, "gaussian", method="mcmc", control=Control(effective_draws=5000))
    assert_agrees(ours(fit, "a"), wanted["a"])


def test_the_route_with_no_joint_draws_has_it_too():
    data, _, wanted = exact(Study("gaussian", False, (20, 30), 6, (0.8, 0.8)))
    fit = fit_with(PROFILE, FORMULA, data, "gaussian")
    assert "over the variances" in repr(fit)
    assert_agrees(ours(fit, "a"), wanted["a"])


def test_many_units_are_left_out_by_their_messages_alone():
    data = Study("binomial", False, (110, 300), 10, (0.8, 0.8)).draw()
    plans = (replace(PROFILE, few_clusters=count) for count in (100, 200))
    assert_allclose(
        *(fit_with(plan, FORMULA, data, "binomial").conflict(group="a")["p"] for plan in plans), atol=0.004
    )


def test_draws_are_moved_for_a_cluster_that_is_half_of_its_family(monkeypatch):
    data, moved = Study("gaussian", True, (1000, 2000), 4, (1.5, 0.5)).draw(), []
    data["y"] += 4.5 * (data["b"] == 0)
    monkeypatch.setattr(
        leave_out, "moved_draws", lambda unit, *rest: moved.append(unit.codes[0]) or moved_draws(unit, *rest)
    )
    fit = fit_with(replace(PROFILE, refit_work=0, conflict_work=0, elpd_work=0), FORMULA, data, "gaussian")
    table = fit.conflict(group="b")
    # With so many families their SDs are nearly known, and one family's eight rows are all that matter.
    intercept, slope, a, b, sigma = fit.posterior()["mean"]
    own, other = (data.eval(f"y - {intercept} - {slope} * x")[data["b"] == at].mean() for at in (0, 1000))
    within = b**2 + sigma**2 / 4
    share = a**2 / (a**2 + within)
    assert table.loc[0, "method"] == "cv" and 0 in moved
    assert table.loc[0, "z"] == pytest.approx((own - share * other) / np.sqrt(within * (1 + share)), rel=0.03)
    wanted = stats.norm.logpdf(own, share * other, np.sqrt(within * (1 + share))) - np.log(4) / 2
    rest = data.eval(f"y - {slope} * x")[data["b"] == 0].to_numpy()
    wanted += stats.norm.logpdf(rest, rest.mean(), sigma).sum() - stats.norm.logpdf(0, 0, sigma)
    assert fit._state.outcome.checks.leave_one_out(1)[0] == pytest.approx(wanted, abs=0.3)


def test_refits_agree_with_reweighting(monkeypatch):
    data, _, wanted = exact(STUDIES[0])
    monkeypatch.setattr("glmmvb.diagnostics.reweighting._POOR_SHARE", 2.0)
    monkeypatch.setattr("glmmvb.diagnostics.reweighting._PLENTY", np.inf)
    fit = glmer_vb(FORMULA, data, "gaussian")
    assert_agrees(ours(fit, "a"), wanted["a"])
    assert len(fit._state.outcome.checks._refits) == 10


@pytest.mark.parametrize("nested", [True, False], ids=["nested", "crossed"])
@pytest.mark.long
def test_a_binary_response_agrees_with_chains_that_never_saw_the_unit(nested):
    data = (Study("binomial", True, (8, 96), 3, (0.7, 1.2)) if nested else STUDIES[6]).draw()
    found = ours(glmer_vb(FORMULA, data, "binomial"), "a")
    # The most extreme unit is the hardest to reweight, and its p has the least error from the oracle's draws.
    code = found["p"].idxmin()
    assert_agrees(found.loc[[code]], by_refits(data, "a", range(code, code + 1), nested, 400), elpd=0.15)


def held_out(fit, data, name):
    """Each unit's log density given the others, with all but the SDs integrated out; for intercepts alone."""
    draws, X = fit.draws(1000), np.column_stack([np.ones(len(data)), data["x"]])
    covs = 1e4 * X @ X.T + draws["sigma"].to_numpy()[:, None, None] ** 2 * np.eye(len(data))
    for g in fit.ngroups:
        covs += np.multiply.outer(
            draws[f"sd_(Intercept)|{g}"].to_numpy() ** 2, np.equal.outer(*[data[g].to_numpy()] * 2)
        )
    precisions, densities = np.linalg.inv(covs), []
    for rows in data.groupby(name).indices.values():
        own, pull = precisions[:, rows[:, None], rows], precisions[:, rows] @ data["y"].to_numpy()
        squares = np.sum(pull * np.linalg.solve(own, pull[:, :, None])[:, :, 0], axis=1)
        densities.append(0.5 * (np.linalg.slogdet(own / (2 * np.pi))[1] - squares))
    return np.log(len(draws)) - special.logsumexp(-np.array(densities), axis=1)


@pytest.mark.parametrize("terms", ["", " + (1 | a)", " + (1 | a) + (1 | b)"])
def test_rows_may_be_grouped_by_a_factor_that_the_model_lacks(terms):
    data = Study("gaussian", True, (6, 18), 3, (1, 1)).draw().assign(other=np.arange(54) % 13)
    fit, holder = (glmer_vb(f"y ~ x{each}", data, "gaussian") for each in (terms, " + (1 | other)"))
    table = compare(fit, holder, group="other")
    assert table.loc[fit.formula, "elpd"] == pytest.approx(held_out(fit, data, "other").sum(), abs=0.5)


def test_models_with_no_random_term_leave_out_single_rows():
    data = simulate("poisson", 10, 6)
    fit = glmer_vb("y ~ x1", data, "poisson", weights=data.index > 0)
    chances = stats.poisson.pmf(
        data["y"].to_numpy(), np.transpose(fit.predict_draws(type="response", n=8000))
    )[:, 1:]
    assert compare(fit)["elpd"].iloc[0] == pytest.approx(-np.log(np.mean(1 / chances, axis=0)).sum(), abs=0.2)


def three_levels(kind="poisson"):
    """Some classes have one pupil and some schools one class, so those effects leave with the finer unit."""
    rng = np.random.default_rng(3)
    school = np.repeat(np.arange(8), [1, 3, 4, 2, 3, 1, 4, 3])
    room = np.repeat(np.arange(21), rng.integers(1, 4, 21))
    pupil = np.repeat(np.arange(len(room)), 2)
    data = pd.DataFrame({"pupil": pupil, "room": room[pupil], "school": school[room[pupil]]})
    data["x"] = rng.standard_normal(len(data))
    eta = 0.3 * data["x"] + sum(rng.normal(0, 0.5, 99)[data[name]] for name in ("pupil", "room", "school"))
    return data.assign(y=rng.poisson(np.exp(1 + eta)) if kind == "poisson" else rng.normal(eta, 0.5))


THREE_LEVELS = "y ~ x + (1 | school) + (1 | room) + (1 | pupil)"


def test_three_levels_leave_together():
    data = three_levels("gaussian")
    fit = glmer_vb(THREE_LEVELS, data, "gaussian")
    for name in ("school", "room", "pupil"):
        assert_allclose(
            fit._state.outcome.checks.leave_one_out(fit._state.factor(name)),
            held_out(fit, data, name),
            atol=0.25,
        )


def test_a_finer_term_with_no_variance_changes_nothing():
    """The replicate with nested units integrated out is then the one on a plain grid."""
    data, finer = three_levels(), ("room", "pupil")
    faint = Prior(
        df={"school": 2} | dict.fromkeys(finer, 200), scale={"school": 0.2} | dict.fromkeys(finer, 0.002)
    )
    nested = glmer_vb(THREE_LEVELS, data, "poisson", prior=faint)
    plain = glmer_vb("y ~ x + (1 | school)", data, "poisson", prior=Prior(df=2, scale=0.2))
    assert_agrees(ours(nested, "school"), ours(plain, "school"), p=0.02)


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_a_factor_is_checked_alike_whether_or_not_it_gives_the_clusters(kind, monkeypatch):
    r = 2 if kind == "gaussian" else 1
    data, found = simulate(kind, 14, 12, r=r, items=15), []
    for lead in (0, 1):
        monkeypatch.setattr(layout, "_lead", lambda *_, lead=lead: lead)
        fit = glmer_vb(f"y ~ x1 + ({'x1' if r == 2 else 1} | g) + (1 | item)", data, kind)
        assert fit._state.outcome.checks.density.model.layout.lead == lead
        found.append(ours(fit, "g"))
    assert_agrees(*found, p=0.03)


@pytest.mark.parametrize("plan", [Plan(), PROFILE], ids=["sampled", "profile"])
def test_a_loaded_fit_uses_its_draws_and_never_refits(plan, tmp_path, monkeypatch):
    fit = fit_with(plan, FORMULA, STUDIES[6].draw(), "binomial")
    fit.save(tmp_path / "fit.zip", data=True)
    wanted = {(m, name): fit.conflict(method=m, group=name)["p"] for m, name in (("cv", "a"), ("full", "b"))}
    monkeypatch.delattr(inference, "fit_variational")
    monkeypatch.delattr(refits, "fit_variational")
    loaded = glmmvb.load(tmp_path / "fit.zip")
    # The rows' approximations are made anew, at the refined mean.
    for (method, name), p in wanted.items():
        assert_allclose(loaded.conflict(method=method, group=name)["p"], p, atol=0.015)
    assert compare(loaded, fit, group="a")["elpd_diff"].tolist() == [0, 0]


def test_so_does_one_of_format_version_1(monkeypatch):
    loaded = glmmvb.load(Path(__file__).parents[1] / "saved" / "v1_cbpp.zip")
    wanted = loaded.update(control=Control(effective_draws=5000)).conflict(method="cv")["p"]
    monkeypatch.delattr(inference, "fit_variational")
    assert_allclose(loaded.conflict(method="cv")["p"], wanted, atol=0.015)


@pytest.mark.parametrize("nested", [True, False], ids=["nested", "crossed"])
@pytest.mark.long
def test_a_fit_that_read_its_data_in_pieces_checks_every_factor(nested, tmp_path):
    data = Study("binomial", nested, (20, 600), 4, (0.6, 0.8)).draw()
    data.to_parquet(tmp_path / "data.parquet")
    plan = replace(PROFILE, least_budget=STREAMING.least_budget // 16, kept_whole_bytes=0)
    streamed = fit_with(
        plan, FORMULA, tmp_path / "data.parquet", "binomial", control=Control(memory_limit=1000)
    )
    whole = fit_with(replace(PROFILE, elpd_work=3e7), FORMULA, data, "binomial")
    assert streamed._state.design is None
    found, wanted = (each.conflict(group="a") for each in (streamed, whole))
    assert found["method"].equals(wanted["method"]) and "cv" in set(found["method"])
    assert_allclose(found["p"], wanted["p"], atol=0.01)
    assert compare(streamed, whole)["elpd_diff"].min() > -1


def test_bristol_still_stands_out_above_its_teams():
    rng, rows = np.random.default_rng(0), []
    for name, deaths, operations in datasets.load("bristol")[["name", "deaths", "operations"]].to_numpy():
        died, lived = (rng.multinomial(count, [1 / 3] * 3) for count in (deaths, operations - deaths))
        rows += [(name, team, died[team], lived[team]) for team in range(3)]
    data = pd.DataFrame(rows, columns=["hospital", "team", "died", "lived"])
    fit = glmer_vb("cbind(died, lived) ~ 1 + (1 | hospital/team)", data, "binomial")
    bristol = fit.conflict("greater", group="hospital").loc["Bristol"]
    assert bristol["method"] == "cv" and bristol["p_adjusted"] < 0.05


def test_compare_says_whether_a_term_is_needed():
    data = STUDIES[0].draw().rename(columns={"a": "site"}).assign(plot=lambda frame: frame["b"] // 10)
    terms = {"nested": "(1 | site/plot)", "site": "(1 | site)", "plot": "(1 | site:plot)", "none": "1"}
    fits = {name: glmer_vb(f"y ~ x + {term}", data, "gaussian") for name, term in terms.items()}
    for group in (None, "site", "site:plot", "plot:site"):
        elpd = compare(*fits.values(), names=list(fits), group=group)["elpd"]
        assert min(elpd["nested"], elpd["plot"]) > max(elpd["site"], elpd["none"]) + 20
    with pytest.raises(ArgumentError, match="not a grouping factor of any of the fits"):
        compare(*fits.values(), group="b")


def test_two_names_for_one_grouping_are_one_factor_without_the_data(tmp_path):
    data = STUDIES[0].draw().assign(b=lambda frame: frame["b"] // 10)
    fits = [glmer_vb(f"y ~ x + (1 | {name})", data, "gaussian") for name in ("a:b", "b:a")]
    for at, fit in enumerate(fits):
        fit.save(tmp_path / f"{at}.zip")
    loaded = [glmmvb.load(tmp_path / f"{at}.zip") for at in range(2)]
    assert compare(*loaded)["se_diff"].max() < 0.05
    with pytest.warns(GlmmvbWarning, match="Save the original with data=True"):
        assert compare(glmer_vb("y ~ x + (1 | a)", data, "gaussian"), loaded[0])["elpd"].isna().sum() == 1


@pytest.mark.parametrize("sd", [0.0, 0.7])
def test_compare_says_whether_an_effect_a_row_is_needed(sd):
    rng, g = np.random.default_rng(0), np.arange(120) // 8
    y = rng.poisson(np.exp(1.5 + rng.normal(0, 0.5, 15)[g] + rng.normal(0, sd, 120)))
    plain = glmer_vb("y ~ (1 | g)", {"y": y, "g": g, "row": np.arange(120)}, "poisson")
    elpd = compare(plain, plain.update(". ~ . + (1 | row)"), names=["plain", "row"])["elpd"]
    assert elpd["row"] - elpd["plain"] > 20 if sd else abs(elpd["row"] - elpd["plain"]) < 2
