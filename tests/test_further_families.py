"""Whole fits in the families past the classical ones, and with `ziformula` and `dispformula`."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.agreement import assert_near, assert_same
from oracles.differences import jacobian
from oracles.families import KINDS, Kind, Law
from oracles.simulation import simulate
from plans import NO_CHAINS, fit_with
from scipy import special, stats

from glmmvb import (
    ArgumentError,
    Control,
    DataError,
    FormulaError,
    GlmmvbWarning,
    Prior,
    build_design,
    glmer_vb,
)
from glmmvb.diagnostics import leave_out, replicates
from glmmvb.families import find_family
from glmmvb.policy import Plan
from glmmvb.samplers import newton
from glmmvb.samplers.density import Draws


def fitted(kind, terms, data, plan=None, **options):
    return fit_with(plan or Plan(), f"{kind.response} ~ x + {terms}", data, **kind.arguments | options)


def assert_recovers(fit, truth, sds=3.7):
    """One in 5,000 estimates lies further out."""
    table = fit.posterior()
    assert set(truth) <= set(table.index)
    z = ((table["mean"] - pd.Series(truth)) / table["sd"]).dropna()
    assert z.abs().max() < sds, z


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_crossed_factors_and_mini_batches_recover_the_truth(kind):
    truth = kind.truth | {"sd_(Intercept)|g": 0.6, "sd_(Intercept)|item": 0.5}
    fit = fitted(kind, "(1 | g) + (1 | item)", kind.simulate(500, 10, items=320), NO_CHAINS)
    assert set(fit.posterior().index) == set(truth)
    assert_recovers(fit, truth)
    data = kind.simulate(400, 8)
    stochastic, plain = (fitted(kind, "(1 | g)", data, method=method) for method in ("sncvmp", "ncvmp"))
    assert_near(stochastic.posterior(), plain.posterior(), 0.5, 0.1, 0.6)
    assert plain.posterior().loc["x", "mean"] == pytest.approx(0.4, abs=0.12)


@pytest.mark.parametrize("name", ["zi_negative_binomial", "ordinal_logit", "student_t"])
def test_the_normal_that_serves_many_clusters_has_the_right_curvature_and_agrees_with_chains(name):
    data = KINDS[name].simulate(210, 8)
    fit = fitted(KINDS[name], "(1 | g)", data, Plan(slight_skew=1.0))
    chains = fitted(KINDS[name], "(1 | g)", data, method="mcmc")
    assert fit.effective_draws is None
    assert_near(fit.posterior(), chains.posterior(), 0.15, 0.1, 0.4)
    assert fit.lower_bound < fit.log_evidence == pytest.approx(chains.log_evidence, abs=0.3)

    density, theta = fit._state.outcome.checks.refinement.density, fit._state.posterior.moments[0]
    root, p = np.linalg.cholesky(fit._state.posterior.moments[1]), density.model.layout.p
    found = newton.expand(density, theta := theta + root[:, 0], root)
    slope = jacobian(lambda at: density.log_density(Draws.of(at[None], p))[0], theta)
    assert_allclose((found.gradient - slope) @ root, 0, atol=0.03)
    bend = jacobian(lambda at: newton.expand(density, at, root).gradient, theta, 1e-4)
    assert_allclose(root.T @ (np.linalg.inv(found.cov) + bend) @ root, 0, atol=0.03)


@pytest.mark.parametrize("name", ["zi_poisson", "student_t"])
def test_the_profile_agrees_with_chains_where_rows_are_not_concave(name):
    model = KINDS[name], "(1 | g) + (1 | item)", KINDS[name].simulate(150, 14, items=100)
    profile, chains = (
        fitted(*model, replace(NO_CHAINS, most_sampled_effects=0)),
        fitted(*model, method="mcmc"),
    )
    assert profile.effective_draws is None
    assert_near(profile.posterior(), chains.posterior(), 0.3, 0.12, 0.5)


def log_likelihood_on_a_grid(data, draws, law):
    """(draws,) of y ~ 1 + (1 | g), with each cluster's effect summed over a fine grid."""
    eta, total = np.linspace(-14, 14, 1401), 0.0
    prior = stats.norm.logpdf(eta, draws[["(Intercept)"]], draws[["sd_(Intercept)|g"]]) + np.log(
        eta[1] - eta[0]
    )
    for _, y in data.groupby("g").y:
        total += special.logsumexp(prior + sum(law(eta).log_density(each) for each in y), axis=1)
    return total


@pytest.mark.parametrize("family", ["poisson", "student_t"])
def test_quadrature_reaches_a_clusters_second_mode(family):
    """A cluster of zeros has a low rate or extra zeros, and of two rows far apart either is the outlier."""
    rng, g = np.random.default_rng(2), np.repeat(np.arange(60), 2)
    further = {"zero": 0.4} if family == "poisson" else {"nu": 2.0, "dispersion": 0.4}
    data = pd.DataFrame({"g": g, "y": Law(family, 1.5 + rng.normal(0, 1.2, 60)[g], **further).sample(rng)})
    options = {"ziformula": "~ 1"} if family == "poisson" else {}
    fit = fit_with(NO_CHAINS, "y ~ 1 + (1 | g)", data, family, **options)
    refinement, count = fit._state.outcome.checks.refinement, 8
    model, draws = refinement.density.model, refinement.sampled.draws[:count]
    table = pd.DataFrame(draws.table(model.parameters), columns=fit.posterior().index)

    def law(eta):
        if family == "poisson":
            return Law(family, eta, zero=special.expit(table[["zi_(Intercept)"]].to_numpy()))
        return Law(family, eta, dispersion=table[["sigma"]].to_numpy(), nu=table[["nu"]].to_numpy())

    found = refinement.density.log_density(draws) - newton.log_prior(model, draws) + model.constant
    assert_allclose(found, log_likelihood_on_a_grid(data, table, law), atol=0.15)


def test_a_lognormal_is_a_gaussian_on_the_logs_with_the_evidence_of_y():
    data = KINDS["lognormal"].simulate()
    fit, on_logs = (
        glmer_vb("y ~ x + (1 | g)", data, "lognormal"),
        glmer_vb("log(y) ~ x + (1 | g)", data, "gaussian"),
    )
    assert_same(fit, on_logs)
    assert fit.log_evidence == pytest.approx(on_logs.log_evidence - np.log(data.y).sum())


def test_a_hurdle_is_a_logistic_model_of_the_zeros_beside_one_of_the_rest():
    data = (kind := KINDS["hurdle_lognormal"]).simulate(30)
    table = fitted(kind, "(1 | g)", data).posterior()
    rest = glmer_vb("y ~ x + (1 | g)", data[data.y > 0], "lognormal").posterior()
    zeros = glmer_vb("y == 0 ~ z", data, "binomial", prior=Prior(beta_variance=2.5**2)).posterior()
    assert_near(table, pd.concat([rest, zeros.rename(index="zi_{}".format)]), 0.08, 0.06, 0.2)


def test_two_ordered_categories_are_a_binomial_response():
    data = KINDS["ordinal_logit"].simulate().assign(y=lambda frame: 1 * (frame.y > 2))
    ordinal, binomial = (glmer_vb("y ~ x + (1 | g)", data, family) for family in ("ordinal", "binomial"))
    wanted = binomial.posterior()
    wanted.loc["0|1"] = wanted.loc["(Intercept)", ["mean", "sd", "upper", "lower"]].to_numpy() * [
        -1,
        1,
        -1,
        -1,
    ]
    assert_near(ordinal.posterior(), wanted.iloc[1:], 0.02, 0.02, 0.05)
    assert ordinal.log_evidence == pytest.approx(binomial.log_evidence, abs=0.02)


def test_a_known_offset_in_the_dispersion_is_a_weight():
    data = KINDS["varying_gaussian"].simulate().assign(w=lambda frame: np.exp(-0.6 * frame.z))
    model = "y ~ x + (1 | g)", data, "gaussian"
    table = glmer_vb(*model, dispformula="~ 1 + offset(-log(w) / 2)").posterior()
    wanted = glmer_vb(*model, weights="w").posterior()
    assert_near(table.iloc[:3], wanted.iloc[:3], 0.08, 0.06, 0.2)
    assert_allclose(np.exp(table.iloc[3, 2:]), wanted.iloc[3, 2:], rtol=0.015)


@pytest.mark.parametrize("name", ["student_t", "varying_gaussian", "zi_negative_binomial"])
def test_no_unit_origin_or_coding_changes_the_fit(name):
    kind = KINDS[name]
    data, unit = kind.simulate(40), 1.0 if kind.zi else 1e6
    options = {"dispformula": "~ f + z"} if kind.disp else {}
    fit = fitted(kind, "(1 | g)", data, **options)
    options = {"dispformula": "~ 0 + f + z"} if kind.disp else {}
    other = fitted(kind, "(1 | g)", data.assign(y=unit * data.y, z=1e4 + 50 * data.z), **options)
    shared = ["(Intercept)", "x", "sd_(Intercept)|g"]
    assert_near(other.posterior().loc[shared] / unit, fit.posterior().loc[shared], 0.1, 0.08, 0.25)
    assert other.log_evidence + len(data) * np.log(unit) == pytest.approx(fit.log_evidence, abs=0.1)


@pytest.mark.parametrize("name", ["zi_poisson", "ordinal_logit"])
def test_a_weight_repeats_a_row_even_with_no_random_term(name):
    data = KINDS[name].simulate().assign(w=lambda frame: frame.n % 3)
    weighted, repeated = fitted(KINDS[name], "1", data, weights="w"), data.loc[data.index.repeat(data.w)]
    assert_near(weighted.posterior(), fitted(KINDS[name], "1", repeated).posterior(), 0.05, 0.05, 0.2)


@pytest.mark.parametrize("name", ["zi_poisson", "ordinal_probit", "beta", "hurdle_negative_binomial"])
def test_cross_validation_finds_a_divergent_unit(name):
    kind = KINDS[name]
    data = kind.simulate(20, 12, sd=0.3)
    own = data[data.g == 7]
    data.loc[own.index, "y"] = kind.law(3.2 + 0 * own.x.to_numpy(), own.z.to_numpy(), 1, kind.truth).sample(
        np.random.default_rng(0)
    )
    found = fitted(kind, "(1 | g)", data).conflict(method="cv")
    assert found.p.idxmin() == 7 and found.p[7] < 0.002 and found.z[7] > 0
    assert (found.p.drop(7) > 0.05).mean() > 0.8


@pytest.mark.parametrize("name", ["zi_poisson", "hurdle_negative_binomial"])
def test_a_few_zeros_that_may_be_extra_ones_make_no_unit_divergent(name):
    data = KINDS[name].simulate(25, 8).sort_values("g").iloc[6:]
    fit = fitted(KINDS[name], "(1 | g)", data.assign(y=data.y * (data.g > 0)))
    assert fit.conflict().p[0] > 0.05 and fit.conflict(method="cv").p[0] > 0.05


def test_an_outer_unit_of_nothing_but_zeros_says_nothing_past_a_hurdle():
    data = (kind := KINDS["hurdle_lognormal"]).simulate(24, 5)
    fit = fitted(kind, "(1 | school) + (1 | g)", data.assign(y=data.y * (data.school > 0)))
    assert fit.conflict(method="cv", group="school").p[0] > 0.9
    alone = fit._state.outcome.checks.simulated(0, np.array([0]), leave_out=True)
    assert not alone.p[0] < 0.9


def test_a_unit_that_alone_has_an_end_category_is_not_refitted(monkeypatch):
    data = KINDS["ordinal_logit"].simulate(12, 5)
    fit = glmer_vb("y ~ x + (1 | g)", data.assign(y=data.y.mask(data.g == 3, 6)), "ordinal")
    refit = leave_out.refit_without
    monkeypatch.setattr(
        leave_out, "refit_without", lambda *a: pytest.fail("refit") if a[2] == 3 else refit(*a)
    )
    with pytest.warns(GlmmvbWarning, match="Only one unit of g has the lowest or the highest category"):
        assert fit.conflict(method="cv").p.idxmin() == 3


@pytest.mark.parametrize(
    ("name", "least"), [("ordinal_logit", 1), ("truncated_poisson", 1), ("zi_poisson", 0)]
)
def test_separation_is_named(name, least):
    data = KINDS[name].simulate()
    with pytest.warns(GlmmvbWarning, match="Separation by fc"):
        fitted(
            KINDS[name], "f", data.assign(y=data.y.mask(data.f == "c", least)), control=Control(refine=False)
        )


def test_the_papers_prior_falls_back_where_it_has_no_definition():
    model = "y ~ x + (1 | g)", KINDS["gamma"].simulate(), "gamma"
    assert "half-t covariances" in repr(glmer_vb(*model, method="ncvmp"))
    assert "Kass-Natarajan" in repr(glmer_vb(*model[:2], "lognormal", method="ncvmp"))
    with pytest.warns(GlmmvbWarning, match="inflation has no effect"):
        glmer_vb(*model, method="ncvmp", prior=Prior(inflation=5))
    with pytest.raises(ArgumentError, match="has none for this model"):
        glmer_vb(*model, prior=Prior(covariance="kass-natarajan"))


# What is refused, and what gets a note

COUNTS = Kind("poisson").simulate().assign(share=lambda frame: frame.y / (1 + frame.y))


@pytest.mark.parametrize(
    ("response", "family", "options", "message"),
    [
        ("y", "gamma", {}, 'has 0 in .* must be positive.*ziformula="~ 1"'),
        ("y", "lognormal", {}, 'must be positive.*ziformula="~ 1"'),
        ("x", "gamma", {"ziformula": "~ 1"}, r"must be positive\.$"),
        ("share", "beta", {}, 'between 0 and 1.*ziformula="~ 1"'),
        ("y", "beta", {"ziformula": "~ 1"}, "between 0 and 1.*beta_binomial"),
        ("y", "truncated_poisson", {}, 'at least 1.*ziformula="~ 1".*family="poisson"'),
        ("share", "truncated_poisson", {"ziformula": "~ 1"}, "whole numbers"),
        ("y > 0", "truncated_poisson", {"ziformula": "~ 1"}, "only ever 0 or 1"),
        ("f", "ordinal", {}, r'no order.*ordered\(f, levels = c\("a", "b", "c"\)\)'),
        ("factor(f)", "ordinal", {}, "no order"),
        ("share", "ordinal", {}, r"whole numbers.*ordered\(share\)"),
        ("round(1000 * x)", "ordinal", {}, "past the limit of 100"),
        ("ordered(1 / y)", "ordinal", {}, "infinite|not finite"),
        ("0 * y", "ordinal", {}, "is constant"),
        ("y > 0", "beta_binomial", {}, "one trial a row"),
        ("y > 0", "binomial", {"ziformula": "~ 1"}, "one trial a row"),
        ("cbind(y, n)", "beta_binomial", {"weights": "n"}, "Repeat the rows"),
        ("share", "beta_binomial", {"weights": "n"}, "must be whole"),
    ],
)
def test_a_bad_response_gets_the_rule_and_the_way_out(response, family, options, message):
    with pytest.raises(DataError, match=message):
        build_design(f"{response} ~ z + (1 | g)", COUNTS, family, **options)


@pytest.mark.parametrize(
    ("family", "options", "error", "message"),
    [
        (
            "poisson",
            {"ziformula": "~ x + (1 | g)"},
            FormulaError,
            r"ziformula .* no random term such as \(1 \| g\)",
        ),
        ("nbinom2", {"dispformula": "~ diag(x | g)"}, FormulaError, "dispformula .* no random term"),
        ("poisson", {"ziformula": "y ~ x"}, FormulaError, "starts with the ~"),
        ("poisson", {"ziformula": "~ ."}, FormulaError, "takes no dot"),
        ("poisson", {"ziformula": "~ y"}, FormulaError, "also in ziformula"),
        ("poisson", {"ziformula": "~ zz"}, FormulaError, "no column 'zz'"),
        ("poisson", {"ziformula": True}, (ArgumentError, FormulaError), "ziformula"),
        ("nbinom2", {"dispformula": "~ 0"}, ArgumentError, "leaves no dispersion"),
        ("poisson", {"dispformula": "~ x"}, ArgumentError, "no dispersion.*negative binomial"),
        ("ordinal", {"dispformula": "~ x"}, ArgumentError, "no dispersion"),
        ("gaussian", {"ziformula": "~ 1"}, ArgumentError, "0 is a value like any other"),
        ('Gamma(link="inverse")', {}, ArgumentError, "no link 'inverse'"),
        ("binomial(probit)", {"link": "logit"}, ArgumentError, "Give one"),
    ],
)
def test_a_model_that_has_no_meaning_is_refused_by_name(family, options, error, message):
    with pytest.raises(error, match=message):
        build_design("y ~ z + (1 | g)", COUNTS, family, **options)


@pytest.mark.parametrize(
    ("spelling", "name", "link"),
    [
        ("Gamma", "gamma", "log"),
        ("Gamma(link = 'log')", "gamma", "log"),
        ('binomial(link="probit")', "binomial", "probit"),
        ("nbinom1()", "negative_binomial_1", "log"),
        ("truncated_nbinom2", "truncated_negative_binomial", "log"),
        ('cumulative("cloglog")', "ordinal", "cloglog"),
    ],
)
def test_rs_spellings(spelling, name, link):
    assert find_family(spelling) is find_family(name, link)


def test_further_formulas_share_the_rows_and_drop_aliased_columns():
    data = COUNTS.assign(z=COUNTS.z.mask(COUNTS.index < 3), twice=2 * COUNTS.z)
    with pytest.warns(GlmmvbWarning, match="The ziformula is rank deficient.*twice"):
        design = build_design(
            "y ~ x", data, "nbinom2", ziformula="~ z + twice", dispformula="~ f + offset(n)"
        )
    zi, disp = design.further["zi"], design.further["disp"]
    assert (zi.names, disp.names) == (["(Intercept)", "z"], ["(Intercept)", "fb", "fc"])
    assert_allclose(np.column_stack([zi.X[:, 1], disp.offset]), data[["z", "n"]][3:])
    assert not build_design("y ~ x", data, "nbinom2", ziformula="~ 0", dispformula="~ 1").further


def test_contrasts_reach_a_factor_that_only_a_further_formula_has():
    options = {"ziformula": "~ f", "contrasts": {"f": "sum"}, "method": "ncvmp"}
    fit = glmer_vb("y ~ x", KINDS["zi_poisson"].simulate(), "poisson", **options)
    assert list(fit.update(". ~ z").posterior().index[-2:]) == ["zi_f1", "zi_f2"]


def test_words_that_only_the_alphabet_orders_get_a_warning():
    data = COUNTS.assign(grade=COUNTS.f.map({"a": "low", "b": "medium", "c": "high"}))
    with pytest.warns(GlmmvbWarning, match="alphabetical order: 'high', 'low', 'medium'"):
        build_design("ordered(grade) ~ x", data, "ordinal")
    assert set(build_design("ordered(f) ~ x", data, "ordinal").y) == {1, 2, 3}


def test_ordered_categories_in_any_form_give_one_fit_and_an_unseen_one_a_note():
    data, words = KINDS["ordinal_logit"].simulate(), ["poor", "fair", "so-so", "good", "great"]
    data["y"] = data.y.replace(3, 2)
    data["text"] = np.array(words)[data.y - 1]
    data["rating"] = pd.Categorical(data.text, words, ordered=True)
    written = 'ordered(text, levels = c("poor", "fair", "so-so", "good", "great"))'
    fits = [
        glmer_vb(f"{y} ~ {x} + (1 | g)", data, "ordinal")
        for y, x in (("y", "x"), ("rating", "0 + x"), (written, "x"))
    ]
    assert list(fits[0].posterior().index[-3:]) == ["1|2", "2|4", "4|5"] and "y is never 3" in repr(fits[0])
    for fit in fits[1:]:
        assert list(fit.posterior().index[-3:]) == ["poor|fair", "fair|good", "good|great"]
        assert "never 'so-so'" in repr(fit)
        assert_same(fit, fits[0])


@pytest.mark.parametrize("family", ["poisson", "truncated_negative_binomial"])
def test_no_zeros_under_a_ziformula_give_a_finite_fit_and_a_note(family):
    fit = glmer_vb("y ~ x + (1 | g)", COUNTS[COUNTS.y > 0], family, ziformula="~ 1")
    assert fit.posterior().loc["zi_(Intercept)", "upper"] < -3
    assert "y has no zeros" in repr(fit)


def test_a_tiny_weight_leaves_a_lognormal_mean_finite():
    data = KINDS["lognormal"].simulate()
    fit = glmer_vb("y ~ x", data, "lognormal", weights=np.where(data.index == 0, 1e-5, 1.0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlmmvbWarning)
        assert np.isfinite(fit.fitted()).all()


def test_an_interpolated_information_gives_the_conflicts_of_the_exact_one(monkeypatch):
    data = simulate("gaussian", 8, 20, r=2).assign(y=lambda d: np.digitize(d.y, [0, 0.6, 1.2, 2]))
    fit = glmer_vb("y ~ x1 + (x1 | g)", data, "ordinal", control=Control(effective_draws=200))
    checks, codes = fit._state.outcome.checks, np.arange(8)
    found = checks.simulated(0, codes, leave_out=False).p
    monkeypatch.setattr(replicates, "_KNOTS", 10**6)
    assert np.isfinite(found).sum() > 5
    assert_allclose(found, checks.simulated(0, codes, leave_out=False).p, atol=2e-3)
