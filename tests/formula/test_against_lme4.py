"""Designs that lme4 built. `more_cases.R` writes `more_cases.json`."""

import json
from pathlib import Path

import numpy as np
import pytest

from glmmvb.errors import DataError, FormulaError
from glmmvb.families import find_family
from glmmvb.formula.design.storage import recipe_from_json, recipe_to_json
from glmmvb.formula.learning.learn import learn_recipe
from glmmvb.formula.parsed import parse
from glmmvb.formula.variables.values import label

pytestmark = pytest.mark.filterwarnings("ignore::glmmvb.errors.GlmmvbWarning")
HERE = Path(__file__).parent
STORED = json.loads((HERE / "cases.json").read_text(encoding="utf-8"))
CASES = STORED["cases"] + json.loads((HERE / "more_cases.json").read_text(encoding="utf-8"))
each_case = pytest.mark.parametrize("case", CASES, ids=[case["formula"][:70] for case in CASES])


def close(found, expected):
    np.testing.assert_allclose(found, np.reshape(expected, np.shape(found)), rtol=1e-7, atol=1e-8)


def assert_matches(design, case):
    assert design.rows.tolist() == case["rows"]
    assert design.fixed_names == case["fixed_names"]
    for name in ("y", "trials", "offset", "X"):
        close(getattr(design, name), case[name])
    terms = {(term.group, tuple(term.columns)): term for term in design.terms}
    assert sorted(terms) == sorted((term["group"], tuple(term["columns"])) for term in case["terms"])
    for expected in case["terms"]:
        term = terms[expected["group"], tuple(expected["columns"])]
        close(term.Z, expected["Z"])
        assert [label(level) for level in term.levels[term.codes]] == expected["labels"]
        assert len(term.levels) == len(set(expected["labels"]))
        if "levels" in expected:
            assert [label(level) for level in term.levels] == expected["levels"]


@each_case
def test_design(case, frame, build):
    design = build(case["formula"], frame, case["family"], contrasts=case.get("contrasts"))
    assert_matches(design, case)
    assert design.X.flags.f_contiguous


@each_case
def test_recipe_learned_in_chunks_and_stored(case, frame):
    chunks = [frame[:1], frame[1:1], frame[1:9], frame[9:40], frame[40:]]
    formula = parse(case["formula"])
    recipe = learn_recipe(
        formula, lambda: chunks, find_family(case["family"]), contrasts=case.get("contrasts")
    )
    recipe = recipe_from_json(json.loads(json.dumps(recipe_to_json(recipe), allow_nan=False)), recipe.family)
    whole = recipe.design(frame)
    assert_matches(whole, case)
    alone = recipe.apply(frame.iloc[[case["rows"][5]]], response=True)
    assert alone.complete.all() and alone.estimable.all()
    close(alone.X, whole.X[5])
    close(alone.y, whole.y[5])
    for one, term in zip(alone.terms, whole.terms, strict=True):
        close(one.Z, term.Z[5])
        assert one.codes[0] == term.codes[5]


MESSAGES = {
    "no_tilde": "~ between the response and the predictors is missing",
    "no_response": "Nothing stands to the left of the ~",
    "unclosed_parenthesis": "never closed.\n  yb ~ x + (1 | g\n           ^",
    "trailing_operator": "+ has no term after it.\n  yb ~ x + (1 | g) +\n                   ^",
    "name_with_space_unquoted": "body mass needs an operator between its parts, or backticks",
    "unknown_column": "no column 'Sepal.length'. Did you mean 'Sepal.Length'?",
    "unknown_group": "no grouping column 'subject'",
    "unknown_function": "lgo is an unknown function. Did you mean 'log'?",
    "bar_without_group": "grouping factor has to follow the bar",
    "bar_without_columns": "(0 | g) has no columns",
    "power_not_a_number": "power after ^ has to be a whole number from 1 up, not w",
    "log_of_text": "log(f), f is not numeric",
    "infinite_column": "log(y) is not finite: it has infinite values in rows",
    "relevel_unknown_level": "'medium' is not one of the levels",
    "poly_of_missing_values": "poly does not allow missing values, and x_na has them in rows",
}


# lme4 refuses a formula with no random term, which here is a GLM.
MALFORMED = [case for case in STORED["malformed"] if case["name"] != "no_random_term"]


@pytest.mark.parametrize("case", MALFORMED, ids=lambda case: case["name"])
@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_malformed(case, family, frame, build):
    with pytest.raises((FormulaError, DataError)) as caught:
        build(case["formula"], frame, family)
    assert MESSAGES[case["name"]] in str(caught.value)
