"""The prior that a fit is given, read back in the user's units."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.likelihoods import KINDS, family_arguments
from oracles.priors import default_priors
from oracles.simulation import response, simulate
from scipy import stats

from glmmvb import Control, Prior, build_design, glmer_vb, inference, load
from glmmvb.errors import ArgumentError

TERMS = "x1 + w + (x1 | g) + (1 | item)"
NAMES = ["(Intercept)", "x1", "w"]
MATRIX = np.array([[2.0, 0.3], [0.3, 0.5]])
COVARIANCE = np.array([[4.0, 0.5, 0.0], [0.5, 1.0, -0.2], [0.0, -0.2, 2.0]])


def arguments(kind="poisson", terms=TERMS, **options):
    frame = simulate(kind, r=2, trials=4, items=6)
    frame = frame.assign(x1=3 * frame.x1 + 10, weight=np.resize([1, 2, 0.5], len(frame)))
    return {"formula": f"{response(kind)} ~ {terms}", "data": frame, **family_arguments(kind), **options}


def model_of(prior, arguments):
    models, original = [], inference.glm_start

    def spy(model, *rest):
        models.append(model)
        return original(model, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inference, "glm_start", spy)
        glmer_vb(**arguments, prior=prior, control=Control(refine=False))
    return models[0]


def assert_prior(prior, wanted, arguments):
    model = model_of(replace(prior, covariance="kass-natarajan"), arguments)
    to_user, densities = model.layout.fixed.to_user, [term.covariance.prior for term in model.layout.terms]
    assert_allclose(to_user @ model.beta_prior.mean, wanted.beta_mean, atol=1e-9)
    assert_allclose(
        to_user @ np.linalg.inv(model.beta_prior.precision) @ to_user.T, wanted.beta_cov, rtol=1e-6, atol=1e-8
    )
    assert [density.df for density in densities] == wanted.df
    for term, density, scale in zip(model.layout.terms, densities, wanted.scales):
        assert_allclose(term.to_user @ density.scale(None) @ term.to_user.T, scale, rtol=2e-3, atol=1e-12)


@pytest.fixture(scope="module")
def default():
    return default_priors(build_design(**arguments()), "poisson")


@pytest.mark.parametrize("autoscale", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_the_prior_of_kass_and_natarajan(kind, autoscale):
    given = arguments(kind, offset="x4", weights="weight" if kind in ("poisson", "gaussian") else None)
    assert_prior(
        Prior(autoscale=autoscale), default_priors(build_design(**given), kind, autoscale=autoscale), given
    )


@pytest.mark.parametrize("autoscale", [True, False])
def test_rare_events_cap_the_scale_unless_the_prior_is_the_papers(autoscale):
    frame = simulate("logit", 300, 2)
    given = {
        "formula": "y ~ x1 + (x1 | g)",
        "data": frame.assign(y=frame.y * (frame.x2 > 1.2)),
        "family": "binomial",
    }
    wanted = default_priors(build_design(**given), "logit", autoscale=autoscale)
    assert (wanted.scales[0][0, 0] < 3) == autoscale
    assert_prior(Prior(autoscale=autoscale), wanted, given)
    fit = glmer_vb(**given, prior=Prior(autoscale=autoscale), method="ncvmp")
    assert ("capped" in str(fit.summary())) == autoscale


@pytest.mark.parametrize(
    ("variance", "wanted"),
    [
        (COVARIANCE, COVARIANCE),
        (COVARIANCE.tolist(), COVARIANCE),
        (pd.DataFrame(COVARIANCE, NAMES, NAMES).iloc[::-1, [1, 0, 2]], COVARIANCE),
        ([4, 1, 2], np.diag([4, 1, 2])),
        ({"w": 2, "x1": 1, "(Intercept)": 4}, np.diag([4, 1, 2])),
        (pd.Series([2, 1, 4], NAMES[::-1]), np.diag([4, 1, 2])),
    ],
)
def test_a_full_beta_variance_is_in_the_coefficients_units(variance, wanted):
    found = model_of(Prior(beta_variance=variance), arguments())
    to_user = found.layout.fixed.to_user
    assert_allclose(to_user @ np.linalg.inv(found.beta_prior.precision) @ to_user.T, wanted, atol=1e-9)


def test_a_dict_leaves_the_other_coefficients_their_default(default):
    cov = default.beta_cov.copy()
    cov[2], cov[:, 2], cov[2, 2] = 0, 0, 9
    wanted = replace(default, beta_mean=np.array([0, 0, -0.2]), beta_cov=cov)
    assert_prior(Prior(beta_mean={"w": -0.2}, beta_variance={"w": 9}), wanted, arguments())


def test_a_labelled_matrix_with_an_unknown_name_is_refused():
    labels = ["w", "x1", "Intercept"]
    with pytest.raises(ArgumentError, match="Intercept"):
        model_of(Prior(beta_variance=pd.DataFrame(COVARIANCE, labels, labels)), arguments())


def test_a_scalar_beta_variance_is_autoscaled(default):
    assert_prior(Prior(beta_variance=100), replace(default, beta_cov=default.beta_cov / 10), arguments())


@pytest.mark.parametrize(
    "mean", [{"x1": 0.25}, [0, 0.25, 0], np.array([0, 0.25, 0]), pd.Series({"x1": 0.25})]
)
def test_a_tight_prior_holds_a_coefficient(mean):
    prior = Prior(beta_mean=mean, beta_variance={"x1": 1e-8})
    fit = glmer_vb(**arguments(terms="x1 + w + (1 | g)"), prior=prior)
    assert_allclose(fit.posterior().loc["x1", ["mean", "sd"]], [0.25, 1e-4], atol=5e-6)
    assert "as given" in str(fit.summary())


def test_inflation_df_and_scale(default):
    g, item = default.scales
    for prior, df, scales in [
        (Prior(inflation=3), [2, 1], [3 * g, 3 * item]),
        (Prior(inflation={"item": 3}), [2, 1], [g, 3 * item]),
        (Prior(df=5), [5, 5], [g, item]),
        (Prior(df={"g": 4}, scale={"g": MATRIX}), [4, 1], [MATRIX, item]),
        (Prior(scale=0.5), [2, 1], [0.5 * np.eye(2), [[0.5]]]),
        (Prior(scale={"g": [2, 3], "item": 4}), [2, 1], [np.diag([2, 3]), [[4]]]),
    ]:
        assert_prior(prior, replace(default, df=df, scales=scales), arguments())


def test_a_labelled_scale_goes_by_its_labels(default):
    scale = pd.DataFrame(MATRIX, NAMES[:2], NAMES[:2]).iloc[::-1, ::-1]
    assert_prior(Prior(scale={"g": scale}), replace(default, scales=[MATRIX, default.scales[1]]), arguments())


def test_a_factors_scale_is_shared_out_among_its_terms(default):
    wanted = replace(default, df=[1, 1], scales=[[[2]], [[3]]])
    assert_prior(Prior(scale=[2, 3]), wanted, arguments(terms="x1 + w + (x1 || g)"))


@pytest.mark.parametrize(
    ("kind", "options"), [("poisson", {}), ("gaussian", {}), ("logit", {"df": 4, "scale": 0.3})]
)
def test_huang_wand_scales(kind, options):
    given = arguments(kind, "x1 + (0 + x1 | g)")
    model, frame = model_of(Prior(covariance="huang-wand", **options), given), given["data"]
    default = 2.5 * (frame.y.std() if kind == "gaussian" else 1) / np.sqrt(np.mean(frame.x1**2))
    at = np.linspace(-3, 3, 5)
    sd = np.exp(at) * model.layout.terms[0].to_user[0, 0]
    wanted = stats.t.logpdf(sd, options.get("df", 2), scale=options.get("scale", default)) + np.log(2 * sd)
    assert_allclose(model.layout.terms[0].covariance.log_prior(at[:, None]), wanted)


@pytest.mark.parametrize("kind", ["poisson", "gaussian"])
@pytest.mark.parametrize("options", [{}, {"covariance": "half-t", "df": 4, "scale": 0.3}], ids=str)
def test_the_default_is_huang_and_wands_prior_on_whitened_columns(kind, options):
    given = arguments(kind, "x1 + (x1 | g)")
    (term,), frame = model_of(Prior(**options), given).layout.terms, given["data"]
    scale = options.get("scale", 2.5 * (frame.y.std() if kind == "gaussian" else 1))
    Z, nu = np.column_stack([np.ones(len(frame)), frame.x1]), options.get("df", 2)
    to_white = np.linalg.cholesky(Z.T @ Z / len(Z)).T @ term.to_user
    at = np.random.default_rng(0).normal(size=(5, 3))
    roots = to_white @ term.covariance.root(at)
    Lambda = np.linalg.inv(roots @ roots.transpose(0, 2, 1))
    wanted = (nu + 4) / 2 * np.linalg.slogdet(Lambda)[1] + at @ [3, 0, 2]
    wanted -= (nu + 2) / 2 * np.log(nu * np.einsum("sii->si", Lambda) + scale**-2).sum(axis=1)
    assert np.ptp(term.covariance.log_prior(at) - wanted) < 1e-8


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "half-t"),
        ({"method": "mcmc"}, "half-t"),
        ({"prior": Prior(beta_variance=10, dispersion_scale=2)}, "half-t"),
        ({"prior": Prior(covariance="half-t", autoscale=False), "method": "ncvmp"}, "half-t"),
        ({"prior": Prior(covariance="huang-wand"), "method": "ncvmp"}, "Huang-Wand"),
        *(({"method": method}, "Kass-Natarajan") for method in ("ncvmp", "sncvmp")),
        *(
            ({"prior": Prior(**given)}, "Kass-Natarajan")
            for given in (
                {"autoscale": False},
                {"inflation": 1},
                {"inflation": 2},
                {"df": 3},
                {"scale": {"g": 1}},
            )
        ),
    ],
    ids=str,
)
def test_what_no_choice_of_covariance_means_and_that_a_saved_fit_keeps_it(options, name, tmp_path):
    fit = glmer_vb(**arguments("gaussian", "x1 + (1 | g)"), **options)
    fit.save(tmp_path / "fit.zip", data=True)
    assert f"{name} covariances" in repr(fit)
    assert f"{name} covariances" in repr(load(tmp_path / "fit.zip").update(". ~ . - x1"))


def test_dispersion_scales():
    gaussian = arguments("gaussian")
    assert model_of(Prior(), gaussian).further_scale == pytest.approx(gaussian["data"].y.std())
    assert model_of(Prior(), arguments("negative_binomial")).further_scale == 1
    assert model_of(Prior(dispersion_scale=0.2), gaussian).further_scale == 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta_mean": {"x11": 1}}, "beta_mean names 'x11'.*Did you mean 'x1'"),
        ({"beta_variance": {"dose": 1}}, "beta_variance names 'dose'.*'x1', 'w'"),
        ({"beta_mean": [1, 2]}, "beta_mean.*3 numbers"),
        ({"beta_mean": {"x1": [1, 2]}}, "beta_mean"),
        ({"beta_variance": {"x1": [1, 2]}}, "beta_variance"),
        ({"beta_variance": MATRIX}, "beta_variance.*3 x 3"),
        ({"beta_variance": np.triu(COVARIANCE)}, "beta_variance.*symmetric"),
        ({"beta_variance": np.triu(COVARIANCE) * 1e-9}, "beta_variance.*symmetric"),
        ({"beta_variance": -COVARIANCE}, "beta_variance.*positive definite"),
        ({"inflation": {"items": 2}}, "inflation names 'items'.*Did you mean 'item'"),
        ({"df": {"x1": 2}}, "df names 'x1'.*grouping factor"),
        ({"df": 1}, "df for g must be above 1"),
        ({"scale": MATRIX}, "scale for item"),
        ({"scale": {"g": [[1, 2], [2, 1]]}}, "scale for g.*positive definite"),
        ({"scale": {"g": MATRIX}, "covariance": "huang-wand"}, "scale for g.*2 numbers"),
        ({"dispersion_scale": 1}, "poisson family has no dispersion"),
    ],
)
def test_a_prior_that_does_not_suit_the_model_is_refused(options, message):
    with pytest.raises(ArgumentError, match=message):
        glmer_vb(**arguments(), prior=Prior(**options), control=Control(refine=False))
