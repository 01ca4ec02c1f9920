"""Thresholds, extra zeros and a dispersion that varies, in reports, files, comparisons and updates."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.families import KINDS, OrdinalLaw
from pandas.testing import assert_frame_equal
from results.example_fits import quietly, table
from scipy import special

import glmmvb
from glmmvb import ArgumentError, Control, DataError, FormulaError, GlmmvbWarning, Prior, compare, glmer_vb
from glmmvb.fitting import _shape
from glmmvb.results.reports.export import to_record

SAVED = Path(__file__).parents[1] / "saved"
OWLS = "SiblingNegotiation ~ FoodTreatment*SexParent + offset(log(BroodSize)) + (1 | Nest)"
LABELS = ["<b>", "a_b%", "$x$", "*top*", "x&y"]
QUICK = Control(refine=False)


@cache
def simulated(kind):
    return quietly(
        f"{KINDS[kind].response} ~ x + f + (1 | g)", KINDS[kind].simulate(), **KINDS[kind].arguments
    )


@cache
def owls(family, ziformula=None):
    return quietly(OWLS, table("owls"), family, ziformula=ziformula)


@pytest.fixture(scope="module")
def wine():
    return glmmvb.load(SAVED / "v2_ordinal.zip")


@pytest.fixture(scope="module")
def labelled():
    frame = table("wine")
    frame["rating"] = pd.Categorical.from_codes(frame["rating"] - 1, LABELS, ordered=True)
    return glmer_vb("rating ~ temp + contact + (1 | judge)", frame, "ordinal")


def test_an_ordinal_fit_shows_no_intercept(wine):
    names, design = ["tempwarm", "contactyes"], glmmvb.build_design(wine.formula, table("wine"), "ordinal")
    assert list(wine.fixef().index) == list(wine.vcov().columns) == design.fixed_names == names
    assert_allclose(design.X[:, 0], table("wine")["temp"] == "warm")
    assert_allclose(wine.fixef(), wine.posterior()["mean"][names])
    assert_allclose(np.sqrt(np.diag(wine.vcov())), wine.posterior()["sd"][names])
    assert_allclose(wine.coef()["judge"]["(Intercept)"], wine.ranef()["judge"]["(Intercept)"])
    assert list(wine.draws(5)) == list(wine.to_arviz(5).posterior.data_vars) == list(wine.posterior().index)
    assert "\n(Intercept)" not in str(wine.summary())
    with pytest.raises(FormulaError, match="no coefficient"):
        wine.hypothesis("(Intercept)")


def shown(summary, name):
    return next(line for line in str(summary).split("\n") if line.startswith(f"{name} ")).split()[1:]


@pytest.mark.parametrize(
    ("kind", "phrases"),
    [
        (
            "zi_negative_binomial",
            ["Zero inflation: ~z\nDispersion: ~z", "an extra zero", "model (log theta)"],
        ),
        ("hurdle_lognormal", ["Zero-inflation model (log odds of any zero, as a hurdle):", "Dispersion:\n"]),
        ("varying_gaussian", ["Dispersion model (log sigma):"]),
        ("student_t", ["Dispersion:\n"]),
        ("ordinal_cloglog", ["Thresholds:"]),
    ],
)
def test_the_summary_has_each_row_once(kind, phrases):
    fit = simulated(kind)
    assert [phrase for phrase in phrases if phrase not in repr(fit)] == []
    assert "Residual" not in repr(fit)
    for name, row in fit.posterior().drop("sd_(Intercept)|g").iterrows():
        assert repr(fit).count(f"\n{name} ") == 1
        assert_allclose(list(map(float, shown(repr(fit), name)[:4])), row, atol=0.02 * row["sd"])


@pytest.mark.parametrize(
    ("kind", "header", "name"),
    [
        ("zi_negative_binomial", "Odds ratio", "zi_z"),
        ("zi_negative_binomial", "Dispersion model (theta)", "disp_z"),
        ("gamma", " Ratio", "x"),
        ("ordinal_cloglog", "Inverse hazard ratio", "x"),
    ],
)
def test_ratios(kind, header, name):
    summary = simulated(kind).summary(exponentiate=True)
    assert header in str(summary)
    assert_allclose(
        list(map(float, shown(summary, name)[1:3])), np.exp(simulated(kind).confint().loc[name]), 0.01
    )


def test_labels_and_further_formulas_stay_text(labelled):
    summary, zeros = labelled.summary(exponentiate=True), simulated("zi_negative_binomial").summary()
    assert shown(summary, "<b>|a_b%") == shown(labelled.summary(), "<b>|a_b%")
    assert "&lt;b&gt;|a_b%" in summary.to_html()
    assert r"\textless{}b\textgreater{}\textbar{}a\_b\%" in summary.to_latex()
    assert r"\$x\$\|\*top\*" in summary.to_markdown()
    assert "<b>|a_b%" in json.loads(json.dumps(to_record(labelled._state, 0.95, "two-sided")))["posterior"]
    assert "<br>\nDispersion: <code>~z</code></p>" in zeros.to_html()
    assert "\\\\\nDispersion: \\ensuremath{\\sim}z" in zeros.to_latex()
    assert "\n- Dispersion: `~z`" in zeros.to_markdown()


def test_hypotheses_on_thresholds_and_further_coefficients(wine):
    zeros = simulated("zi_negative_binomial")
    for fit, a, b in ((wine, "2|3", "1|2"), (wine, "3|4", "tempwarm"), (zeros, "zi_z", "disp_(Intercept)")):
        draws, found = fit.draws(20_000), fit.hypothesis([f"2*{a} - {b} = 1", b])
        values = 2 * draws[a] - draws[b] - 1
        assert_allclose(found.iloc[0, :2], [values.mean(), values.std()], atol=0.03 * values.std())
        assert_allclose(found.iloc[1, :4], fit.posterior().loc[b])


def test_ordinal_means(wine, labelled):
    estimate, draws = wine.posterior()["mean"], wine.draws()
    cold = estimate["contactyes"] / 2 - estimate.iloc[-4:].mean()
    assert_allclose(wine.emmeans("temp").means["mean"], [cold, cold + estimate["tempwarm"]])
    assert_allclose(wine.emmeans("temp").contrasts["mean"], -estimate["tempwarm"])
    found = wine.emmeans("contact", by="temp", type="response")
    # R's emmeans of clmm's fit, with mode = "mean.class".
    assert_allclose(found.means["mean"], [2.03, 2.65, 3.10, 3.86], atol=0.03)
    gaps = OrdinalLaw("logit", 0 * draws["contactyes"], draws.iloc[:, -4:]).mean()
    gaps -= OrdinalLaw("logit", draws["contactyes"], draws.iloc[:, -4:]).mean()
    assert_allclose(found.contrasts.iloc[0, :2], [gaps.mean(), gaps.std()], atol=0.01)
    assert "counted from <b> = 1 to x&y = 5" in repr(labelled.emmeans("temp", type="response"))
    assert_allclose(wine.anova()["chisq"], wine.fixef() ** 2 / np.diag(wine.vcov()))


@pytest.mark.parametrize(
    ("family", "in_r", "words"),
    [("nbinom2", [9.90, 7.13], "leave out the extra zeros"), ("truncated_nbinom2", [9.81, 7.89], "cut off")],
)
def test_means_are_those_of_emmeans_for_glmmtmb(family, in_r, words):
    found = owls(family, "~ 1").emmeans("FoodTreatment", type="response")
    assert_allclose(found.means["mean"], in_r, rtol=0.02)
    assert words in repr(found)


def test_means_are_of_the_main_formula():
    fit = simulated("hurdle_lognormal")
    found = fit.emmeans("f", at={"x": 0}, type="response")
    assert_allclose(found.means.loc["a", ["lower", "upper"]], np.exp(fit.confint().loc["(Intercept)"]))
    assert "Geometric means, or medians, of y" in repr(found) and "z =" not in repr(found)
    assert list(fit.anova().index) == ["x", "f"]
    with pytest.raises(ArgumentError, match="'z', which is only in ziformula or dispformula"):
        fit.emmeans("z")


@pytest.mark.parametrize("kind", ["gamma", "beta", "zi_poisson", "varying_gaussian", "ordinal_cloglog"])
def test_icc(kind):
    fit, frame = simulated(kind), KINDS[kind].simulate()
    draws, mean = fit.draws(), frame["y"].mean()
    residual = {
        "gamma": lambda: special.polygamma(1, draws["shape"]),
        "beta": lambda: sum(special.polygamma(1, share * draws["phi"]) for share in (mean, 1 - mean)),
        "zi_poisson": lambda: np.log1p(1 / np.exp(fit.predict()).mean()),
        "varying_gaussian": lambda: np.exp(
            2 * (draws["disp_(Intercept)"] + draws["disp_z"] * frame["z"].mean())
        ),
        "ordinal_cloglog": lambda: np.pi**2 / 6,
    }[kind]()
    between = draws["sd_(Intercept)|g"] ** 2
    assert fit.icc().loc["g", "mean"] == pytest.approx((between / (between + residual)).mean(), abs=0.005)


@pytest.mark.parametrize(
    ("kind", "data"), [("zi_negative_binomial", True), ("hurdle_lognormal", False), ("ordinal_cloglog", True)]
)
def test_a_loaded_fit_is_the_same(kind, data, tmp_path):
    fit = simulated(kind)
    fit.save(tmp_path / "fit.zip", data=data)
    loaded = glmmvb.load(tmp_path / "fit.zip")
    assert str(loaded.summary()) == str(fit.summary())
    assert (loaded.ziformula, loaded.dispformula) == (fit.ziformula, fit.dispformula)
    assert_frame_equal(loaded.posterior(variational=True), fit.posterior(variational=True))
    assert_frame_equal(loaded.icc() if data else loaded.anova(), fit.icc() if data else fit.anova())
    assert not compare(loaded, fit)["elpd_diff"].any()
    if data:
        found, wanted = (each.conflict(method="full", units=[0, 1, 2])["z"] for each in (loaded, fit))
        assert_allclose(found, wanted, atol=0.1)


def test_saved_labels_dropped_columns_and_known_errors(labelled, tmp_path):
    frame = KINDS["varying_gaussian"].simulate()
    formulas = "~ 0 + offset(log(n / 10))", "~ z + I(2 * z)"
    fits = [quietly("y ~ x + (1 | g)", frame, "gaussian", dispformula=text) for text in formulas]
    for fit in (labelled, *fits):
        fit.save(tmp_path / "fit.zip", data=True)
        loaded = glmmvb.load(tmp_path / "fit.zip")
        assert repr(loaded) == repr(fit)
        assert_frame_equal(loaded.icc(), fit.icc())
        assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)  # noqa: S301
        if fit is not fits[-1]:
            assert repr(loaded.update()) == repr(fit)


def test_the_owls_have_extra_zeros():
    found = compare(owls("nbinom2"), owls("nbinom2", "~ 1"), owls("truncated_nbinom2", "~ 1"))
    kinds = ["negative_binomial, zi ~1]", "truncated_negative_binomial, zi ~1]", "negative_binomial]"]
    assert [name.partition("[")[2] for name in found.index] == kinds
    assert found["elpd_diff"].iloc[-1] < -2 * found["se_diff"].iloc[-1]


@pytest.mark.parametrize("name", ["hurdle_lognormal", "ordinal_cloglog"])
def test_held_out_densities_are_those_of_y_under_a_refit(name):
    kind, frame = KINDS[name], KINDS[name].simulate()
    found = simulated(name)._state.outcome.checks.leave_one_out(0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(41)
    for unit in (0, 1):
        draws, rows = (
            simulated(name).update(data=frame[frame["g"] != unit]).draws(2000),
            frame[frame["g"] == unit],
        )
        effects, log_density = np.outer(nodes, draws["sd_(Intercept)|g"]), 0
        for row in rows.itertuples():
            eta = draws.get("(Intercept)", 0) + draws["x"] * row.x + draws.get(f"f{row.f}", 0)
            values = {key: column.to_numpy() for key, column in draws.items()}
            log_density += kind.law(eta.to_numpy() + effects, row.z, 1, values).log_density(row.y)
        assert found[unit] == pytest.approx(
            np.log(weights @ np.exp(log_density).mean(axis=1) / weights.sum()), abs=0.1
        )


def test_what_cannot_be_compared():
    hurdle, positive = simulated("hurdle_lognormal"), simulated("gamma")
    with pytest.raises(DataError, match="gives each zero a probability"):
        compare(hurdle, hurdle.update(family="gaussian", ziformula=None))
    with pytest.raises(DataError, match='fit y with family="lognormal"'):
        compare(positive, positive.update("log(.) ~ .", family="gaussian"))
    weighted = (
        positive.update(family=family, weights="n", control=QUICK) for family in ("gamma", "lognormal")
    )
    with pytest.raises(DataError, match="precisions to .*lognormal.* and numbers of rows to .*gamma"):
        compare(*weighted)
    assert compare(positive.update(family="lognormal"), positive).index[0].endswith("[gamma]")


def test_updates_add_and_drop_further_formulas():
    fit = simulated("zi_negative_binomial").update(control=QUICK)
    assert (fit.ziformula, fit.dispformula) == ("~z", "~z")
    assert list(fit.update(ziformula=None, dispformula="~ 1").posterior().index)[-1] == "theta"
    with pytest.raises(ArgumentError, match="no dispersion.*add dispformula=None"):
        fit.update(family="poisson")
    assert (
        list(fit.update(family="poisson", dispformula=None, ziformula="~ x").posterior().index)[-1] == "zi_x"
    )


def test_updates_and_rs_spellings():
    fit = glmer_vb("rating ~ temp + (1 | judge)", table("wine"), "ordinal", link="logit", control=QUICK)
    other = fit.update(family='cumulative(link="cloglog")')
    assert (other.link, other.update(family="ordinal").link) == ("cloglog", "cloglog")
    assert (other.update(link="logit").link, other.update(family="Gamma").link) == ("logit", "log")
    counts = fit.update(family="poisson", prior=Prior(beta_mean={"(Intercept)": 1}))
    with pytest.warns(GlmmvbWarning, match=r"lacks \(Intercept\), so update\(\) drops"):
        assert_frame_equal(counts.update(family="ordinal").posterior(), fit.posterior())
    with pytest.raises(ArgumentError, match="was for 'tempwarm'"):
        fit.update(prior=Prior(beta_mean=[1.0])).update(". ~ contact + (1 | judge)")


def test_only_the_same_model_gives_a_warm_start():
    fit = simulated("gamma").update(control=QUICK, family="gaussian")
    changes = {"family": "lognormal"}, {"dispformula": "~ z"}, {"dispformula": "~ z + offset(x)"}
    shapes = [_shape(each._state.recipe) for each in (fit, *(fit.update(**change) for change in changes))]
    assert [shapes.count(shape) for shape in shapes] == [1] * 4


def test_a_fit_of_version_1_falls_back_on_the_half_t_prior():
    kept = glmmvb.load(SAVED / "v1_cbpp.zip").update(control=QUICK)
    other = kept.update(family="betabinomial")
    assert "half-t covariances" in repr(other)
    assert "Kass-Natarajan covariances" in repr(other.update(family="binomial"))


def test_advice_on_other_packages_names(wine):
    with pytest.raises(ArgumentError, match="go in ziformula"):
        glmer_vb("y ~ x", {}, "poisson", zi="~ 1")
    with pytest.raises(ArgumentError, match='ziformula="~ x" in glmer_vb'):
        glmmvb.lmer_vb("y ~ x", {}, ziformula="~ 1")
    with pytest.raises(ArgumentError, match='"probability"'):
        wine.emmeans("temp", mode="prob")
