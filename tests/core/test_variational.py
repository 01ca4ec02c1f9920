"""Whole variational fits, in the user's units, against a plain Algorithm 1 and exact Gaussian algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import variational as twin
from oracles.likelihoods import family_arguments
from oracles.priors import default_priors
from oracles.simulation import response, simulate
from scipy import stats
from scipy.linalg import block_diag

from glmmvb import Control, Prior, build_design, glmer_vb


@pytest.mark.parametrize("method", ["auto", "ncvmp"])
@pytest.mark.parametrize(
    ("kind", "term", "parametrization", "autoscale"),
    [
        *(("poisson", "(x1 | g)", name, False) for name in ("joint", "partial", "centered", "noncentered")),
        ("logit", "(1 | g)", "partial", True),
        ("logit", "(x1 + x2 | g)", "joint", True),
        ("probit", "(0 + x1 | g)", "joint", True),
        ("cloglog", "(1 | g)", "centered", True),
    ],
)
def test_the_fit_is_the_plain_algorithms(kind, term, parametrization, autoscale, method):
    frame = simulate(kind, 20, 4, r=2, trials=2)
    model = {
        "formula": f"{response(kind)} ~ x1 + w + offset(x4 / 5) + {term}",
        "data": frame,
        **family_arguments(kind),
    }
    design = build_design(**model)
    rows, priors = twin.design_rows(design, kind), default_priors(design, kind, autoscale=autoscale)
    q, bound = twin.algorithm_1(rows, priors, parametrization)

    control = Control(parametrization=parametrization, tol=1e-12, refine=False)
    fit = glmer_vb(
        **model, prior=Prior(autoscale=autoscale, covariance="kass-natarajan"), method=method, control=control
    )
    assert fit.lower_bound == pytest.approx(bound, abs=1e-3)
    assert_allclose(fit.fixef(), q.mean, atol=1e-3)
    assert_allclose(fit.vcov(), q.cov, atol=2e-3 * q.cov.max())
    assert_allclose(fit.ranef()["g"], q.u, atol=2e-3)
    variances = np.einsum("naa->na", q.K) + np.einsum("nap,pq,naq->na", q.A, q.cov, q.A)
    sds = fit.ranef_table().pivot(index="unit", columns="term", values="sd")[design.terms[0].columns]
    assert_allclose(sds, np.sqrt(variances), rtol=2e-3)
    df = priors.df[0] + len(q.u)
    mean_covariance = np.linalg.inv(q.Lambda) * df / (df - len(q.Lambda) - 1)
    assert_allclose(fit.varcorr()["g"], mean_covariance, atol=0.01 * mean_covariance.max())
    assert_allclose(
        fit.conflict(method="message").p, stats.chi2.sf(*twin.message_statistics(rows, q)), atol=2e-3
    )


def effect_columns(term):
    """Z with a column for each effect of each unit."""
    return (np.eye(len(term.levels))[term.codes][:, :, None] * term.Z[:, None, :]).reshape(len(term.Z), -1)


@pytest.mark.parametrize(
    ("terms", "items", "exact"),
    [
        ("(x1 | g)", 9, True),
        ("(x1 || g)", 9, True),
        ("(1 | school/g)", 9, True),
        ("(x1 | g) + (x2 | item) + (1 | school)", 9, True),
        ("(x1 | g) + (1 | item)", 55, True),
        ("(x1 | g) + (x2 | item) + (1 | school)", 9, False),
    ],
)
def test_a_gaussian_fit_is_the_exact_posterior_given_its_variances(inside, terms, items, exact):
    frame = simulate("gaussian", 40, 8, r=2, items=items)
    seen = inside("gaussian", f"x1 + w + {terms}", frame, exact=exact, tol=1e-13)
    fit, state, design = (
        seen.fit,
        seen.reached.globals,
        build_design(f"y ~ x1 + w + {terms}", frame, "gaussian"),
    )
    priors = default_priors(design, "gaussian")
    prior_covs = [priors.beta_cov]
    for term, place in zip(design.terms, state.model.layout.terms):
        D = np.linalg.inv(state.Lambdas[place.factor][place.columns, place.columns])
        prior_covs += [place.to_user @ D @ place.to_user.T] * len(term.levels)
    C = np.hstack([design.X, *map(effect_columns, design.terms)]) / np.exp(state.psi[0])
    cov = np.linalg.inv(C.T @ C + np.linalg.inv(block_diag(*prior_covs)))
    pull = C.T @ design.y / np.exp(state.psi[0])
    pull[:3] += np.linalg.solve(priors.beta_cov, priors.beta_mean)
    mean, sd = cov @ pull, np.sqrt(np.diag(cov))

    table = fit.ranef_table().set_index(["group", "unit", "term"])
    effects = table.loc[
        [(t.group, unit, column) for t in design.terms for unit in t.levels for column in t.columns]
    ]
    assert_allclose((np.concatenate([fit.fixef(), effects["mean"]]) - mean) / sd, 0, atol=2e-3)
    assert_allclose(fit.vcov(), cov[:3, :3], atol=(1e-4 if exact else 0.01) * cov[:3, :3].max())
    assert_allclose(effects["sd"], sd[3:], rtol=1e-3 if exact else 0.1)
    assert ("too large to be held jointly" in " ".join(str(fit.summary()).split())) != exact
