"""Tests, marginal means and contrasts of awkward models, against lmerTest and emmeans.

`effects_in_r.R` wrote the figures. With lme4's estimates put in place of the posterior they must come back
exactly, which tests the hypotheses apart from the fits.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from results.beside_r import at_estimates, beside_r, gaps
from results.example_fits import quietly, table

MODELS = json.loads(Path(__file__).with_name("effects_in_r.json").read_text(encoding="utf-8"))["models"]


@cache
def fitted(name):
    model = MODELS[name]
    return quietly(model["formula"], table(model["data"]), model["family"], **(model["options"] or {}))


def r_tests(model, found):
    """R's tests in the order of ours. emmeans names a nested factor together with its parent."""
    tests = {frozenset(term.split(":")): test for term, test in model["tests"].items()}
    assert len(tests) == len(found)
    terms = [frozenset(term.split(":")) for term in found.index]
    return pd.DataFrame([tests.get(term) or tests[term | {"species"}] for term in terms])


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
