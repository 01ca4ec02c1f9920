"""Series, repeated measures, meta-analyses and related units, against dense algebra, nlme and the chains."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.agreement import assert_near, assert_same
from oracles.priors import default_priors
from oracles.structured import Dense, autoregression, pedigree, relatives, series, studies, trial
from pandas.testing import assert_frame_equal
from plans import NO_CHAINS, fit_with
from scipy import stats

import glmmvb
from glmmvb import Control, ConvergenceWarning, Prior, build_design, glmer_vb, lmer_vb
from glmmvb.model.blocks import Bands
from glmmvb.policy import Plan

KNOWN = "~ 0 + offset(log(se))"
A = pedigree(30, 8)


def within(units, times, matrix):
    return np.equal.outer(units, units) * matrix[np.ix_(times, times)]


def of_visits(times):
    """Two patients are new, and the others' last visits are to be predicted."""
    data = series("gaussian", 14, times, rho=0.7, sd=1.5, missing=0.1, seed=2)
    units, visits = data.id.to_numpy(), data.t.cat.codes.to_numpy()
    seen = (units < 12) & ~((visits == times - 1) & (units < 4))

    def cov(sd, rho):
        return within(units, visits, autoregression(times, sd, rho))

    return data, seen, cov, "id", "x + ar1(0 + t | id)", {"dispformula": "~ 0"}


def of_noisy_series():
    data = series("gaussian", 9, 5, sd=1.0, repeats=2, seed=1)
    units, visits = data.id.to_numpy(), data.t.cat.codes.to_numpy()

    def cov(sd, rho, sigma):
        return within(units, visits, autoregression(5, sd, rho)) + sigma**2 * np.eye(len(data))

    return data, (units < 8) & ((visits < 4) | (units > 1)), cov, "id", "x + ar1(0 + t | id)", {}


def of_studies():
    data = studies(16, tau=0.6)

    def cov(tau):
        return np.diag(tau**2 + data.se**2)

    return data, np.arange(16) < 14, cov, "study", "dose + (1 | study)", {"dispformula": KNOWN}


def of_relatives():
    data = relatives("gaussian", A, sd=1.2)

    def cov(sd, sigma):
        return sd**2 * A.loc[data.animal, data.animal].to_numpy() + sigma**2 * np.eye(len(data))

    return (
        data,
        data.own.to_numpy() % 10 > 0,
        cov,
        "animal",
        "x + (1 | animal)",
        {"covariances": {"animal": A}},
    )


CASES = {
    "short residual": lambda: of_visits(4),
    "long residual": lambda: of_visits(7),
    "series": of_noisy_series,
    "studies": of_studies,
    "relatives": of_relatives,
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    data, seen, cov, group, terms, arguments = CASES[request.param]()
    fit = glmer_vb(f"y ~ {terms}", data[seen], "gaussian", control=Control(effective_draws=4000), **arguments)
    fixed = f"y ~ {terms.split()[0]}"
    priors, rough = default_priors(build_design(fixed, data[seen], "gaussian"), "gaussian"), fit.posterior()
    points = (61, 25, 15)[len(rough) - 3]
    exact = Dense(build_design(fixed, data, "gaussian"), priors, cov, rough, seen, points)
    return SimpleNamespace(data=data, seen=seen, group=group, fit=fit, exact=exact)


def test_the_posterior_and_the_evidence_are_those_of_direct_integration(case):
    assert_near(case.fit.posterior(), case.exact.table(), 0.08, 0.07, 0.25)
    assert case.fit.log_evidence == pytest.approx(case.exact.evidence(case.seen), abs=0.15)


def test_predictions_for_missed_visits_new_units_and_relatives_with_no_rows(case):
    wanted, rows = case.exact.predictions(), case.data[~case.seen]
    found = case.fit.predict(rows, type="response", interval="prediction", allow_new_levels=True).to_numpy()
    assert_allclose((found - wanted[["mean", "lower", "upper"]]).div(wanted.sd, axis=0), 0, atol=0.15)
    drawn = case.fit.simulate(4000, newdata=rows, re_form=None, allow_new_levels=True).to_numpy()
    assert_allclose((drawn.mean(axis=1) - wanted["mean"]) / wanted.sd, 0, atol=0.08)
    assert_allclose(drawn.std(axis=1), wanted.sd, rtol=0.07)


@pytest.mark.long
def test_elpd_is_that_of_leaving_each_unit_out(case):
    units, whole = case.data[case.group], case.exact.evidence(case.seen)
    wanted = sum(
        whole - case.exact.evidence(case.seen & (units != unit)) for unit in units[case.seen].unique()
    )
    assert glmmvb.compare(case.fit, case.fit, names=["a", "b"]).elpd.iloc[0] == pytest.approx(wanted, abs=0.4)


def test_a_saved_fit_predicts_and_reports_as_before(case, tmp_path):
    case.fit.save(tmp_path / "fit.zip")
    loaded, rows = glmmvb.load(tmp_path / "fit.zip"), case.data[~case.seen]
    assert str(loaded.summary()) == str(case.fit.summary())
    assert_frame_equal(
        *(fit.predict(rows, interval="credible", allow_new_levels=True) for fit in (loaded, case.fit))
    )


@pytest.mark.parametrize("structure", ["us", "cs", "ar1", "hetar1"])
def test_repeated_measures_with_dropout_against_gls(load, reference, structure):
    formula, gls = f"y ~ base + arm*visit + {structure}(0 + visit | id)", reference("gls")[structure]
    fit = lmer_vb(formula, load("sim_trial"), dispformula="~ 0")
    contrasts, se = fit.emmeans("arm", by="visit").contrasts, np.array(gls["se"])
    assert_allclose((-contrasts["mean"] - gls["estimate"]) / se, 0, atol=0.2)
    assert (contrasts.sd / se).between(0.95, 1.2).all()
    assert_allclose(fit.varcorr()["id"], gls["cov"], rtol=0.08)
    assert "sigma" not in fit.posterior().index


def test_an_outlying_study_gets_the_p_value_of_its_prediction_from_the_others():
    data = studies(14).assign(y=lambda d: d.y + 2.2 * (d.study == "s03"))
    fit, others = (lmer_vb("y ~ 1 + (1 | study)", rows, dispformula=KNOWN) for rows in (data, data.drop(3)))
    table, draws = fit.conflict(method="cv"), others.draws(20_000).to_numpy()
    wanted = 2 * stats.norm.sf(data.y[3], draws[:, 0], np.hypot(draws[:, 1], data.se[3])).mean()
    assert table.p.idxmin() == "s03" and table.p.min() == pytest.approx(wanted, rel=0.35)
    assert "s03" in str(fit.summary())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_identity_matrix_gives_the_ordinary_fit(family):
    model, identity = ("y ~ x + (1 | animal)", relatives(family, A, rows=3), family), A * 0 + np.eye(len(A))
    ordinary = glmer_vb(*model)
    assert_same(glmer_vb(*model, covariances={"animal": identity}), ordinary)
    # A matrix that is only near it takes the route of related units.
    nearly = glmer_vb(*model, covariances={"animal": identity + 1e-9})
    assert_near(nearly.posterior(), ordinary.posterior())
    assert_allclose(*(fit.conflict(method="cv").p.sort_index() for fit in (nearly, ordinary)), atol=0.04)


def test_the_order_of_a_matrix_does_not_matter_and_it_is_left_as_it_was():
    model, shuffled = (
        ("y ~ x + (1 | animal)", relatives("gaussian", A, unseen=4)),
        A.iloc[::-1, np.roll(range(30), 7)],
    )
    before = shuffled.copy()
    fits = [lmer_vb(*model, covariances={"animal": each}) for each in (A, shuffled)]
    assert_same(*fits)
    assert list(fits[1].ranef()["animal"].index) == list(A.index)
    assert_frame_equal(shuffled, before)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_a_series_is_the_same_as_clusters_and_among_the_further_effects(family):
    model = "y ~ x + ar1(0 + t | id)", series(family, 50, 4, repeats=3, sd=1.0), family
    short, long = (fit_with(Plan(short_series=times), *model) for times in (4, 3))
    assert_near(short.posterior(), long.posterior(), 0.15, 0.1, 0.4)
    assert short.log_evidence == pytest.approx(long.log_evidence, abs=0.4)
    assert_allclose(short.predict(), long.predict(), atol=0.08)
    # A long series' replicate is normal, where a short one's takes the shape of the likelihood.
    method = "cv" if family == "gaussian" else "message"
    assert_allclose(*(fit.conflict(method=method).p.sort_index() for fit in (short, long)), atol=0.03)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_series_conflicts_hold_their_level_and_find_a_unit_that_zigzags(family):
    data = series(family, 300, 8, repeats=2, rho=0.8)
    data["y"] += (2 if family == "gaussian" else 9) * ((data.id == 7) & (data.t.cat.codes % 2 == 0))
    p = glmer_vb("y ~ x + ar1(0 + t | id)", data, family).conflict(method="cv").p
    assert p.idxmin() == 7 and p.min() < 1e-3
    assert 0.015 < (p < 0.05).mean() < 0.08 and 0.42 < (p < 0.5).mean() < 0.58


@pytest.mark.parametrize(
    "terms", ["ar1(0 + t | id)", "(1 + x | id) + ar1(0 + t | id)", "hetar1(0 + t | id) + (1 | id)"]
)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_bands_give_what_dense_blocks_do(monkeypatch, family, terms):
    data = series(family, 12, 7, repeats=2).assign(first=lambda d: d.x * (d.id == 0))
    model = {"formula": f"y ~ x + first + {terms}", "data": data, "control": Control(refine=False, tol=1e-10)}
    banded = glmer_vb(**model, family=family)
    monkeypatch.setattr(Bands, "of", lambda blocks, _: blocks)
    dense = glmer_vb(**model, family=family)
    assert banded.lower_bound == pytest.approx(dense.lower_bound, abs=1e-5)
    assert_frame_equal(banded.ranef_table(), dense.ranef_table(), atol=1e-4)
    assert_allclose(*(fit.conflict(method="message").p.sort_index() for fit in (banded, dense)), atol=0.01)


def test_a_single_series_is_fitted_and_cannot_be_left_out():
    fit = lmer_vb("y ~ x + ar1(0 + t | id)", series("gaussian", 1, 60, repeats=2, missing=0, sd=1.0))
    assert fit.posterior()["mean"]["rho_ar1|id"] == pytest.approx(0.6, abs=0.25)
    assert "nan" not in str(fit.summary()).lower()
    with pytest.warns(glmmvb.GlmmvbWarning, match="only one unit"):
        assert glmmvb.compare(fit).elpd.isna().all()


@cache
def thin_cells(name):
    if name == "relatives":
        matrix = pedigree(300, 30)
        data = relatives("poisson", matrix).assign(
            y=lambda d: d.y * (1 + d.own % 2), pen=lambda d: d.own % 40
        )
        return "y ~ x + (1 | animal) + (1 | pen)", data, "poisson", {"covariances": {"animal": matrix}}
    data = series(name, 250, 8, repeats=1 if name == "poisson" else 4, sd=0.7 if name == "poisson" else 1.2)
    return "y ~ x + ar1(0 + t | id)", data.sample(frac=1, random_state=0), name, {}


@pytest.mark.parametrize("name", ["poisson", "binomial", "relatives"])
def test_expectation_propagation_agrees_with_the_chains(name):
    *model, arguments = thin_cells(name)
    quick, chains = fit_with(NO_CHAINS, *model, **arguments), glmer_vb(*model, method="mcmc", **arguments)
    assert quick.r_hat is None
    assert_near(quick.posterior(), chains.posterior(), 0.17, 0.1, 0.4)
    assert quick.log_evidence == pytest.approx(chains.log_evidence, abs=0.5)
    assert_allclose(quick.predict(), chains.predict(), atol=0.15)


def test_propagation_says_where_neighbours_share_too_much():
    with pytest.warns(ConvergenceWarning, match="taken as normal"):
        fit_with(
            NO_CHAINS, "y ~ x + ar1(0 + t | id)", series("binomial", 1000, 10, sd=2, rho=0.9), "binomial"
        )


def test_a_series_that_fits_every_response_says_that_the_prior_sets_its_scale():
    model = "y ~ x + ar1(0 + t | id)", series("binomial", 15, 6, sd=40, rho=0.7), "binomial"
    impatient = Plan(quick_chains=2e7, slow_chains=2e8)
    with pytest.warns(glmmvb.GlmmvbWarning) as caught:
        fit_with(impatient, *model, method="mcmc", control=Control(effective_draws=50))
    assert any("the prior gives their size" in str(each.message) for each in caught)
    assert glmer_vb(*model, prior=Prior(beta_variance=4, scale=1, df=30)).posterior().upper.max() < 10


@pytest.mark.parametrize("family", ["nbinom2", "ordinal", "gamma"])
def test_other_families_recover_a_series(family):
    rng, data = np.random.default_rng(0), series("gaussian", 150, 6, repeats=3)
    effects = rng.multivariate_normal(np.zeros(6), autoregression(6, 0.8, 0.6), 150)
    mean = np.exp(eta := 1 + 0.4 * data.x + effects[data.id, data.t.cat.codes])
    data["y"] = {
        "nbinom2": rng.negative_binomial(3, 3 / (3 + mean)),
        "ordinal": pd.Categorical(np.digitize(eta + rng.logistic(size=len(eta)), [0, 1, 2]), ordered=True),
        "gamma": rng.gamma(4, mean / 4),
    }[family]
    table = (
        glmer_vb("y ~ x + ar1(0 + t | id)", data, family).posterior().loc[["x", "sd_ar1|id", "rho_ar1|id"]]
    )
    assert (abs(table["mean"] - [0.4, 0.8, 0.6]) < 3 * table.sd).all()


def test_diag_is_the_double_bar_and_two_visits_make_cs_the_same_as_ar1():
    data = trial(60, 2)
    assert_same(
        *(lmer_vb(f"y ~ arm + {term}(0 + visit | id)", data, dispformula="~ 0") for term in ("homcs", "ar1"))
    )
    data = series("poisson", 30, 5)
    assert_same(
        *(glmer_vb(f"y ~ x + {term}", data, "poisson") for term in ("diag(1 + x | id)", "(1 + x || id)"))
    )
