"""The default, refined posterior against NUTS, brute-force integration and a Gibbs sampler."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.agreement import assert_near
from oracles.integration import binomial_cross_validation, gaussian_two_factors, integrate
from oracles.likelihoods import LINKS, family_arguments
from oracles.sampling import gibbs
from oracles.simulation import COVARIATES, response, simulate
from plans import KASS_NATARAJAN, NO_CHAINS, fit_with

from benchmarks.accuracy import AGREEMENT, model_of, nuts_errors
from glmmvb import Control, Prior, build_design, glmer_vb

ONE_FACTOR = (
    "bristol",
    "epilepsy_1",
    "epilepsy_2",
    "madras",
    "polypharmacy",
    "skin_cancer",
    "cbpp",
    "toenail",
    "sleepstudy",
    "owls",
)
SEVERAL_FACTORS = ("penicillin", "verbagg", "grouseticks")
HALF_T = (
    *(f"{name}_half_t" for name in ("bristol", "cbpp", "epilepsy_2", "penicillin", "sleepstudy", "toenail")),
    *("maximal", "maximal_times", "slopes", "crossed_binary", "crossed_counts", "schools"),
    *("wine", "gasoline_beta", "cbpp_beta_binomial"),
    *(f"sleepstudy_{name}" for name in ("gamma", "student", "dispersion")),
    *(f"owls_{name}" for name in ("zip", "zinb", "hurdle", "linear")),
    *("machines_cs", "epilepsy_ar1", "ovary_ar1", "animals"),
)


@pytest.fixture(scope="module")
def fit(load, reference):
    @cache
    def named(name):
        about = reference(name)
        return glmer_vb(about["formula"], load(about["data"]), about["family"], prior=KASS_NATARAJAN)

    return named


@pytest.mark.parametrize("name", ONE_FACTOR + SEVERAL_FACTORS)
def test_against_nuts(fit, reference, name):
    found, nuts = fit(name).posterior(), pd.DataFrame(reference(name)["parameters"]).T
    assert set(found.index) == set(nuts.index)
    assert_near(
        found, nuts.loc[found.index], *((0.15, 0.07, 0.3) if name in ONE_FACTOR else (0.3, 0.15, 0.6))
    )


@pytest.mark.parametrize("name", HALF_T)
def test_the_default_fit_and_the_chains_against_nuts(load, reference, name):
    about = reference(name)
    fitting = partial(glmer_vb, data=load(about["data"]), **model_of(about))
    nuts = pd.DataFrame(about["parameters"]).T
    fit, left_out = fitting(), ["sigma"] * ("left_out" in about)
    assert set(fit.posterior().index) == {*nuts.index, *left_out}
    assert_agrees(fit, nuts)
    if fit.r_hat is None:
        assert_agrees(chains := fitting(method="mcmc"), nuts)
        assert chains.log_evidence is None or chains.log_evidence == pytest.approx(fit.log_evidence, abs=0.3)


def assert_agrees(fit, nuts):
    assert fit.effective_draws >= 1000
    errors = nuts_errors(fit.posterior(), nuts)
    assert (np.array(errors) <= AGREEMENT).all(), errors


@pytest.mark.parametrize("name", ONE_FACTOR + SEVERAL_FACTORS)
def test_the_evidence_lies_a_little_above_the_bound(fit, name):
    # Strictly above: an estimate that fell short would be raised to the bound.
    assert 0 < fit(name).log_evidence - fit(name).lower_bound < 1 + 0.05 * sum(fit(name).ngroups.values())


def assert_matches_integration(fit, design, kind, covariance="kass-natarajan"):
    table, evidence, (means, sds) = integrate(design, kind, fit.posterior(), covariance)
    found = fit.posterior()
    if "theta" in table.index:
        # Under its prior theta has no finite mean or SD, so only its limits compare.
        assert_allclose(
            found.loc["theta", ["lower", "upper"]], table.loc["theta", ["lower", "upper"]], rtol=0.07
        )
    assert_near(found.drop("theta", errors="ignore"), table.drop("theta", errors="ignore"))
    assert fit.log_evidence == pytest.approx(evidence, abs=0.05)
    assert fit.lower_bound < evidence
    effects = fit.ranef_table()
    assert_allclose((effects["mean"] - means) / sds, 0, atol=0.1)
    assert_allclose(effects["sd"], sds, rtol=0.07)


def test_bristol_against_integration(fit, load):
    assert_matches_integration(
        fit("bristol"), build_design(fit("bristol").formula, load("bristol"), "binomial"), "logit"
    )


def test_cross_validation_against_leaving_each_hospital_out(fit, load):
    wanted = binomial_cross_validation(build_design(fit("bristol").formula, load("bristol"), "binomial"))
    assert_allclose(fit("bristol").conflict("greater", "cv").p, wanted, atol=0.005, rtol=0)


@pytest.mark.parametrize(
    ("kind", "weighted", "covariance", "sd", "seed"),
    [
        *((link, False, "kass-natarajan", 0.8, 0) for link in LINKS),
        *(
            (kind, True, "kass-natarajan", 0.8, 0)
            for kind in ("poisson", "negative_binomial", "gaussian", "logit")
        ),
        *((kind, False, "huang-wand", 0.8, 0) for kind in ("poisson", "probit", "gaussian")),
        ("poisson", False, "huang-wand", 0.0, 0),
        *((kind, True, "half-t", 0.8, 0) for kind in ("logit", "gaussian")),
        # Clusters with one outcome throughout give the SD a long upper tail.
        ("logit", False, "kass-natarajan", 2.5, 2),
        ("cloglog", False, "kass-natarajan", 1.5, 3),
    ],
)
def test_few_clusters_against_integration(kind, weighted, covariance, sd, seed):
    frame = simulate(
        kind, 12, 10 if kind == "negative_binomial" else 6, sd=sd, seed=seed, trials=2 if kind in LINKS else 1
    )
    weights = np.resize([1, 2, 3] if kind in LINKS else [0.5, 1, 2.5], len(frame)) if weighted else None
    fixed = "1" if kind == "negative_binomial" else "x1"
    model = {
        "formula": f"{response(kind)} ~ {fixed} + (1 | g)",
        "data": frame,
        "weights": weights,
        **family_arguments(kind),
    }
    assert_matches_integration(
        glmer_vb(**model, prior=Prior(covariance=covariance)), build_design(**model), kind, covariance
    )


@pytest.mark.parametrize(("kind", "rows"), [("logit", 5), ("poisson", 2)])
def test_the_normal_that_serves_many_clusters_against_integration(kind, rows):
    model = "y ~ 1 + (1 | g)", simulate(kind, 1000, rows, sd=1.2), family_arguments(kind)["family"]
    fit = glmer_vb(*model, prior=KASS_NATARAJAN)
    assert fit.effective_draws is None
    assert_matches_integration(fit, build_design(*model), kind)


@pytest.mark.parametrize("sampled", [True, False])
def test_crossed_gaussian_effects_against_integration(sampled):
    model = "y ~ 1 + (1 | g) + (1 | item)", simulate("gaussian", 30, items=15)
    fit = fit_with(replace(NO_CHAINS, most_sampled_effects=300 * sampled), *model, "gaussian")
    assert (fit.effective_draws is not None) == sampled
    table, evidence = gaussian_two_factors(build_design(*model, "gaussian"), fit.posterior(), "half-t")
    assert_near(fit.posterior(), table)
    assert fit.log_evidence == pytest.approx(evidence, abs=0.05 if sampled else 0.1)


@pytest.mark.parametrize(("kind", "r"), [("logit", 3), ("poisson", 4), ("poisson", 5)])
def test_many_effects_a_cluster_against_a_sampler(kind, r):
    columns = " + ".join(COVARIATES[: r - 1])
    model = (
        f"{response(kind)} ~ {columns} + ({columns} | g)",
        simulate(kind, 30, 14, r=r, trials=3),
        family_arguments(kind)["family"],
    )
    table, errors = gibbs(build_design(*model), kind)
    assert errors.max() < 0.05
    found = glmer_vb(*model, prior=KASS_NATARAJAN, control=Control(effective_draws=3000)).posterior()
    assert_near(found, table.loc[found.index])
