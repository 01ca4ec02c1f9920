"""The plan picks the route, and what a fit finds are values with a code."""

import ast
from dataclasses import replace
from pathlib import Path

import pytest
from oracles.agreement import assert_near
from oracles.simulation import simulate
from plans import NO_CHAINS, fit_with

import glmmvb
from glmmvb import Control, ConvergenceWarning, GlmmvbWarning, findings, glmer_vb
from glmmvb.findings import Severity, finding
from glmmvb.policy import Costs, Plan, Route

NORMAL, BOUNDED, IMPORTANCE, PROFILE = Route


@pytest.mark.parametrize(
    ("clusters", "effects", "exact", "costs", "routes"),
    [
        (200, 0, False, (1e3, 1e6, 1e9), [IMPORTANCE]),
        (201, 0, False, (1e3, 1e6, 1e9), [NORMAL, IMPORTANCE]),
        (201, 0, False, (2e5, 4e8, 1e9), [NORMAL, BOUNDED, IMPORTANCE]),
        (200, 0, False, (1e6, 2e9, 1e9), []),
        (201, 0, False, (1e9, 2e12, 1e12), [NORMAL, BOUNDED, IMPORTANCE]),
        (900, 100, True, (1e3, 1e6, 1e9), [IMPORTANCE]),
        (900, 100, True, (1e3, 1e6, 1e10), [IMPORTANCE, PROFILE]),
        (900, 101, True, (1e3, 1e6, 1e9), [PROFILE]),
        (900, 300, False, (1e3, 1e6, 1e10), [IMPORTANCE, PROFILE]),
        (900, 300, False, (2e6, 4e9, 1e10), [PROFILE]),
        (900, 301, False, (1e3, 1e6, 1e10), [PROFILE]),
    ],
)
def test_the_routes_on_each_side_of_a_threshold(clusters, effects, exact, costs, routes):
    draw, importance, chains = costs
    assert Plan().routes(clusters, effects, exact, Costs(draw, importance, 1e5, chains)) == routes


@pytest.mark.parametrize(
    ("terms", "plans"),
    [
        ("(1 | g)", {"quadrature": Plan(), "importance sampling": Plan(few_clusters=1000)}),
        (
            "(1 | g)",
            {"importance sampling": Plan(slight_skew=0), "Markov chains": Plan(slight_skew=0, least_share=2)},
        ),
        (
            "(1 | g) + (1 | item)",
            {"importance sampling": Plan(), "over the variances": replace(NO_CHAINS, quick_work=0)},
        ),
        (
            "(1 | g) + (1 | item)",
            {
                "over the variances": Plan(most_sampled_effects=0),
                "Markov chains": Plan(most_sampled_effects=0, slight_error=0),
            },
        ),
    ],
)
def test_both_sides_give_one_posterior(terms, plans):
    frame = simulate("poisson", 400, items=30 * ("item" in terms))
    fits = {route: fit_with(plan, f"y ~ x1 + {terms}", frame, "poisson") for route, plan in plans.items()}
    for route, fit in fits.items():
        assert route in fit._state.outcome.algorithm
    assert_near(*(fit.posterior() for fit in fits.values()))


def test_a_doubt_has_a_code_its_values_and_the_warning_of_its_severity():
    frame = simulate("poisson").eval("dose = 1 * (g < 5)").eval("y = y * (1 - dose)")
    with pytest.warns(GlmmvbWarning) as caught:
        fit = glmer_vb("y ~ dose + (1 | g)", frame, "poisson", control=Control(max_sweeps=1))
    doubts = [each for each in fit._state.outcome.findings if each.severity is not Severity.NOTE]
    assert doubts == [finding("separation", columns=["dose"]), finding("max_sweeps", limit=1)]
    assert [each.category for each in caught] == [GlmmvbWarning, ConvergenceWarning]
    assert [str(each.message) for each in caught] == list(map(str, doubts))


def test_a_name_stays_text_in_a_sentence():
    assert "by {0}, {columns}:" in str(finding("separation", columns=["{0}", "{columns}", "{0}"]))


def test_every_code_that_is_raised_has_a_sentence_and_the_reverse():
    package, texts, raised = Path(glmmvb.__file__).parent, set(), set()
    for path in set(package.rglob("*.py")) - {package / "findings.py"}:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Constant):
                texts.add(node.value)
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "finding":
                raised |= {part.value for part in ast.walk(node.args[0]) if isinstance(part, ast.Constant)}
    assert raised <= set(findings._CODES) <= texts
