"""Tests, marginal means and contrasts of awkward models, against lmerTest and emmeans.

`effects_in_r.R` wrote the figures. With lme4's estimates put in place of the posterior they must come back
exactly, which tests the hypotheses apart from the fits.
"""

import itertools
import json
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from results.example_fits import quietly, table

from glmmvb import Fit, GlmmvbWarning

MODELS = json.loads(Path(__file__).with_name("effects_in_r.json").read_text(encoding="utf-8"))["models"]


@cache
def fitted(name):
    model = MODELS[name]
    return quietly(model["formula"], table(model["data"]), model["family"], **(model["options"] or {}))


def at_estimates(fit, model):
    """The fit, with a normal posterior that has lme4's mean and covariance."""
    state, names = fit._state, list(model["fixef"])
    assert names == state.recipe.fixed_names
    posterior, p = state.posterior, len(names)
    noise = np.random.default_rng(0).normal(size=(2000, p))
    noise = np.linalg.qr(np.vstack([noise, -noise]))[0] * np.sqrt(4000)
    beta = list(model["fixef"].values()) + noise @ np.linalg.cholesky(model["vcov"]).T
    theta = np.tile(posterior.moments[0], (4000, 1))
    theta[:, :p] = np.linalg.solve(posterior.beta_map, beta.T).T
    normal = posterior.evenly_weighted(theta, posterior.parameters, normal=True)
    return Fit(replace(state, outcome=replace(state.outcome, posterior=normal)))


def pairs(cells, by):
    """The two rows of each contrast, in the order that both packages list them."""
    strata = cells[by] if by else np.zeros(len(cells))
    return [
        pair
        for _, rows in cells.groupby(strata, sort=False)
        for pair in itertools.combinations(rows.index, 2)
    ]


def beside_r(fit, question):
    """For the means and then the contrasts: our centre and limits, and R's with its standard error."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some means are NaN", GlmmvbWarning)
        found = fit.emmeans(**{key: question[key] for key in ("specs", "by", "at", "type")})
    means, contrasts = (
        shown.rename(columns={"median" if "median" in shown else "mean": "estimate"})[
            ["estimate", "lower", "upper"]
        ]
        for shown in found._shown()
    )
    wanted = [
        pd.DataFrame({key: np.array(question[part][key], float).ravel() for key in (*means, "se")})
        for part in ("means", "contrasts")
    ]
    ours = means.index.to_frame(index=False).astype(str)
    theirs = pd.DataFrame(question["means"]["keys"]).astype(str)[ours.columns]
    row = pd.MultiIndex.from_frame(ours).get_indexer(pd.MultiIndex.from_frame(theirs))
    assert sorted(row) == list(range(len(ours)))
    by_pair = dict(zip(pairs(ours, question["by"]), contrasts.to_numpy(), strict=True))
    # Over several factors R lists the cells in another order, which turns some differences round.
    by_pair |= {(second, first): -values[[0, 2, 1]] for (first, second), values in by_pair.items()}
    turned = [by_pair[row[first], row[second]] for first, second in pairs(theirs, question["by"])]
    return (means.to_numpy()[row], wanted[0]), (np.array(turned), wanted[1])


def r_tests(model, found):
    """R's tests in the order of ours. emmeans names a nested factor together with its parent."""
    tests = {frozenset(term.split(":")): test for term, test in model["tests"].items()}
    assert len(tests) == len(found)
    terms = [frozenset(term.split(":")) for term in found.index]
    return pd.DataFrame([tests.get(term) or tests[term | {"species"}] for term in terms])


def gaps(ours, theirs):
    """The largest gaps: the centre's in standard errors, and a limit's in its distance from the centre."""
    wanted = theirs[["estimate", "lower", "upper"]]
    units = wanted.sub(theirs["estimate"], axis=0).abs().assign(estimate=theirs["se"])
    differences = (ours - wanted).abs() / units
    assert (np.isnan(ours[:, 0]) == theirs["estimate"].isna()).all()
    return differences.max().fillna(0).to_numpy()


@pytest.mark.parametrize("name", MODELS)
def test_the_hypotheses_are_those_of_r(name):
    found = at_estimates(fitted(name), MODELS[name]).anova()
    assert_allclose(found[["chisq", "df"]], r_tests(MODELS[name], found), rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_the_grids_are_those_of_emmeans(name):
    fit = at_estimates(fitted(name), MODELS[name])
    for question in MODELS[name]["asks"]:
        means, contrasts = beside_r(fit, question)
        assert gaps(*means).max() < 1e-5
        # R's differences on a curved scale come from the delta method, and ours from the draws.
        assert gaps(*contrasts).max() < (0.1 if name in ("shifted_log", "root") else 1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_the_answers_differ_only_as_the_fits_do(name):
    fit, model = fitted(name), MODELS[name]
    for question in model["asks"]:
        for part in beside_r(fit, question):
            assert (gaps(*part) < [0.2, 0.25, 0.25]).all()
    found = fit.anova()
    assert_allclose(np.sqrt(found["chisq"]), np.sqrt(r_tests(model, found)["chisq"]), rtol=0.05, atol=0.1)


@pytest.mark.parametrize(
    ("name", "question"),
    [("toenail", {"specs": "treatment", "at": {"time": 12}}), ("log10", {"specs": "dose"})],
)
def test_what_is_printed_on_the_response_scale_leads_with_the_median(name, question):
    found, link = (fitted(name).emmeans(**question, type=scale) for scale in ("response", "link"))
    header, _, row = repr(found).split("Contrasts:\n")[1].splitlines()[:3]
    wanted = MODELS[name]["asks"][-1]["contrasts"]["estimate"]
    assert header.split() == ["median", "lower", "upper", "mean", "sd"]
    assert float(row.split()[3]) == pytest.approx(wanted, rel=0.05)
    assert found._repr_html_().index("median") < found._repr_html_().index("<th>mean")
    assert list(found.means) == list(found.contrasts) == ["mean", "sd", "lower", "upper"]
    assert "median" not in repr(link)
