"""Hypotheses, joint tests, marginal means and the units' share of variance, against the draws by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import glmmvb
from glmmvb import ArgumentError, Control, GlmmvbWarning, glmer_vb

H = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
OWLS = "SiblingNegotiation ~ FoodTreatment*SexParent + ArrivalTime + offset(log(BroodSize)) + (1 | Nest)"


@pytest.fixture(scope="module")
def epilepsy(load):
    return glmer_vb("y ~ Base*Trt + Age + Visit + (1 + Visit | id)", load("epilepsy"), "poisson")


@pytest.fixture(scope="module")
def owls(load):
    return glmer_vb(OWLS, load("owls"), "negative_binomial")


@pytest.fixture(scope="module")
def cbpp(load):
    return glmer_vb(H, load("cbpp"), "binomial")


def assert_summarizes(row, draws):
    sd = draws.std()
    assert row["mean"] == pytest.approx(draws.mean(), abs=0.02 * sd)
    assert row["sd"] == pytest.approx(sd, rel=0.03)
    assert np.mean(draws < row["lower"]) == pytest.approx(0.025, abs=0.006)
    assert np.mean(draws > row["upper"]) == pytest.approx(0.025, abs=0.006)


def test_hypotheses_by_hand(epilepsy):
    draws = epilepsy.draws(20_000)
    table = epilepsy.hypothesis({"typical": "Trt + 1.77*Base:Trt", "unit slope": "Base = 1"})
    for label, values in {
        "typical": draws.Trt + 1.77 * draws["Base:Trt"],
        "unit slope": draws.Base - 1,
    }.items():
        assert_summarizes(table.loc[label], values)
        assert table.loc[label, "p_positive"] == pytest.approx(np.mean(values > 0), abs=0.01)
    assert list(epilepsy.hypothesis("Trt").index) == ["Trt"]
    with pytest.raises(ArgumentError, match="takes text"):
        epilepsy.hypothesis([1, 0])


def test_joint_tests_by_hand(cbpp):
    mean, cov = cbpp.fixef().iloc[1:], cbpp.vcov().iloc[1:, 1:]
    chisq = mean @ np.linalg.solve(cov, mean)
    assert list(cbpp.anova().index) == ["factor(period)"]
    assert_allclose(cbpp.anova().iloc[0], [chisq, 3, stats.chi2.sf(chisq, 3)])


def test_a_model_with_no_fixed_term_has_no_test_and_one_mean(load):
    fit = glmer_vb("Reaction ~ 1 + (1 | Subject)", load("sleepstudy"), "gaussian")
    assert fit.anova().shape == (0, 3)
    assert_allclose(fit.emmeans("~ 1").means, fit.posterior().head(1))
    assert fit.emmeans("~ 1").contrasts.empty


def test_marginal_means_by_hand(owls, load):
    frame, draws = load("owls"), owls.draws(20_000)
    deprived = draws["(Intercept)"] + draws.SexParentMale / 2 + draws.ArrivalTime * frame.ArrivalTime.mean()
    deprived += np.log(frame.BroodSize.mean())
    satiated = deprived + draws.FoodTreatmentSatiated + draws["FoodTreatmentSatiated:SexParentMale"] / 2
    link, response = owls.emmeans("FoodTreatment"), owls.emmeans("FoodTreatment", type="response")
    assert_summarizes(link.means.loc["Deprived"], deprived)
    assert_summarizes(link.contrasts.loc["Deprived - Satiated"], deprived - satiated)
    assert_summarizes(response.means.loc["Satiated"], np.exp(satiated))
    assert_summarizes(response.contrasts.loc["Deprived / Satiated"], np.exp(deprived - satiated))
    assert "Averaged over SexParent" in repr(response)


def test_by_and_at_with_a_column_of_zeros_and_ones(epilepsy):
    found = epilepsy.emmeans("Trt", by="Base", at={"Base": [1.0, 1.77]})
    assert "At Age = 0, Visit = 0." in repr(found)
    assert list(found.means.index) == [(0, 1.0), (1, 1.0), (0, 1.77), (1, 1.77)]
    assert_allclose(
        found.contrasts.loc[("0 - 1", 1.77)], epilepsy.hypothesis("-Trt - 1.77*Base:Trt").iloc[0, :4]
    )
    assert_frame_equal(epilepsy.emmeans("pairwise ~ Trt | Base", at={"Base": [1.0, 1.77]}).means, found.means)


@pytest.mark.parametrize(("link", "sign"), [("logit", "/"), ("probit", "-")])
def test_contrasts_of_probabilities(load, link, sign):
    fit = glmer_vb(H, load("cbpp"), "binomial", link=link)
    draws, contrasts = fit.draws(20_000), fit.emmeans("period", type="response").contrasts
    first, step = draws["(Intercept)"], draws["factor(period)2"]
    by_hand = np.exp(-step) if link == "logit" else special.ndtr(first) - special.ndtr(first + step)
    assert len(contrasts) == 6
    assert_summarizes(contrasts.loc[f"1 {sign} 2"], by_hand)


@pytest.mark.parametrize("coding", ["sum", "helmert", "poly"])
def test_no_contrast_coding_changes_an_answer(cbpp, load, coding):
    other = glmer_vb(H, load("cbpp"), "binomial", contrasts={"period": coding})
    for ask in (
        lambda fit: fit.predict(interval="credible"),
        lambda fit: fit.emmeans("period").means,
        lambda fit: fit.emmeans("period").contrasts,
    ):
        assert_allclose(ask(other), ask(cbpp), atol=0.02)
    assert_allclose(other.anova()["chisq"], cbpp.anova()["chisq"], rtol=0.01)


def test_many_binary_columns_make_no_vast_grid():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, 2, (400, 30))).add_prefix("x")
    formula = f"y ~ {' + '.join(frame)} + (1 | g)"
    frame = frame.assign(y=rng.standard_normal(400), g=np.arange(400) % 20)
    fit = glmer_vb(formula, frame, "gaussian", control=Control(refine=False))
    beta = fit.fixef()
    assert fit.emmeans("x0").means.loc[1, "mean"] == pytest.approx(
        beta.iloc[:2].sum() + beta.iloc[2:].sum() / 2
    )


def test_a_mean_over_an_empty_cell_is_not_guessed(load):
    frame = load("owls").query("FoodTreatment == 'Deprived' or SexParent == 'Female'")
    with pytest.warns(GlmmvbWarning):
        fit = glmer_vb(OWLS, frame, "poisson")
    with pytest.warns(GlmmvbWarning, match="aliased"):
        found = fit.emmeans("FoodTreatment", by="SexParent")
    assert found.means["mean"].isna().tolist() == [False, False, False, True]
    assert found.contrasts["mean"].isna().tolist() == [False, True]


def test_marginal_means_need_no_data(owls, tmp_path):
    owls.save(tmp_path / "fit.zip")
    loaded = glmmvb.load(tmp_path / "fit.zip")
    assert_frame_equal(loaded.emmeans("SexParent").means, owls.emmeans("SexParent").means)


@pytest.mark.parametrize(
    ("specs", "options", "message"),
    [
        ("SexParnt", {}, "Did you mean 'SexParent'"),
        ("SexParent", {"by": "Nest"}, "by names 'Nest'"),
        ("SexParent", {"at": {"Time": 1}}, "at names 'Time'"),
        ("SexParent", {"at": {"ArrivalTime": []}}, "one or more"),
        ("SexParent", {"at": {"FoodTreatment": "Hungry"}}, "Hungry"),
        (3, {}, "specs"),
    ],
)
def test_bad_grids_are_named(owls, specs, options, message):
    with pytest.raises(glmmvb.GlmmvbError, match=message):
        owls.emmeans(specs, **options)


def test_a_grid_on_which_the_formula_is_undefined_is_named(owls):
    with pytest.warns(GlmmvbWarning, match="undefined"), pytest.raises(ValueError, match="BroodSize = -1"):
        owls.emmeans("SexParent", at={"BroodSize": -1})


def test_icc_of_a_logit_model(cbpp):
    variance = cbpp.draws(20_000)["sd_(Intercept)|herd"] ** 2
    assert_summarizes(cbpp.icc().loc["herd"], variance / (variance + np.pi**2 / 3))


def test_icc_of_counts(owls, load):
    draws = owls.draws(20_000)
    variance = draws["sd_(Intercept)|Nest"] ** 2
    residual = np.log1p(1 / load("owls").SiblingNegotiation.mean() + 1 / draws.theta)
    assert_summarizes(owls.icc().loc["Nest"], variance / (variance + residual))


@pytest.mark.parametrize("bar", ["|", "||"])
def test_icc_averages_slopes_over_the_data(load, bar):
    frame = load("sleepstudy")
    fit = glmer_vb(f"Reaction ~ Days + (Days {bar} Subject)", frame, "gaussian")
    draws = fit.draws(20_000)
    intercept, slope = draws["sd_(Intercept)|Subject"], draws["sd_Days|Subject"]
    variance = intercept**2 + slope**2 * np.mean(frame.Days**2)
    variance += 2 * draws.get("cor_Days.(Intercept)|Subject", 0) * intercept * slope * frame.Days.mean()
    assert_summarizes(fit.icc().loc["Subject"], variance / (variance + draws.sigma**2))


def test_icc_of_crossed_factors(load):
    fit = glmer_vb("diameter ~ 1 + (1 | plate) + (1 | sample)", load("penicillin"), "gaussian")
    variances = fit.draws(20_000).iloc[:, 1:] ** 2
    for group in ("plate", "sample"):
        assert_summarizes(fit.icc().loc[group], variances[f"sd_(Intercept)|{group}"] / variances.sum(axis=1))


def test_emmeans_undoes_the_log_of_a_gaussian_response(load):
    fit = glmer_vb("log(Reaction) ~ Days + (1 | Subject)", load("sleepstudy"), "gaussian")
    found, draws = fit.emmeans("Days", at={"Days": [0, 9]}, type="response"), fit.draws()
    assert found.means["mean"].iloc[0] == pytest.approx(np.exp(draws["(Intercept)"]).mean(), rel=0.002)
    assert found.contrasts["mean"].iloc[0] == pytest.approx(np.exp(-9 * draws["Days"]).mean(), rel=0.002)
    assert "Geometric means of Reaction" in str(found)
    assert "On the scale of log(Reaction)" in str(fit.emmeans("Days"))


def test_a_ratio_that_a_few_draws_decide_gets_a_warning(load):
    frame = load("cbpp")
    frame.loc[frame.period == 4, "incidence"] = 0
    with pytest.warns(GlmmvbWarning, match="Separation"):
        fit = glmer_vb(H, frame, "binomial")
    with pytest.warns(GlmmvbWarning, match="posterior mean of 3 of the means or ratios"):
        fit.emmeans("period", type="response")


def test_the_unit_of_gaussian_weights_does_not_change_the_icc(load):
    model = "Reaction ~ Days + (1 | Subject)", load("sleepstudy"), "gaussian"
    plain, weighted = glmer_vb(*model).icc(), glmer_vb(*model, weights=np.full(180, 4.0)).icc()
    assert weighted["mean"].iloc[0] == pytest.approx(plain["mean"].iloc[0], abs=0.01)


def test_a_hypothesis_may_leave_the_spaces_out_of_a_name(load):
    fit = glmer_vb("y ~ poly(Visit, 2) + (1 | id)", load("epilepsy"), "poisson")
    assert fit.hypothesis("poly(Visit,2)1")["mean"].iloc[0] == pytest.approx(fit.fixef().iloc[1])
