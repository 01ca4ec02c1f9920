"""No test or marginal mean depends on how a factor or the response was coded."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from results.example_fits import quietly, table
from scipy import special, stats

import glmmvb
from glmmvb import ArgumentError, Control, GlmmvbWarning

FIELD = table("sim_field")


def quick(formula, frame=FIELD, family="gaussian", **options):
    """The variational fit, whose coefficients are normal and have no simulation error."""
    return quietly(formula, frame, family, control=Control(refine=False), **options)


def crossover():
    rng = np.random.default_rng(0)
    g, a, b = np.indices((30, 2, 2)).reshape(3, -1)
    y = np.where(a == b, 1, -1) + rng.normal(size=30)[g] + rng.normal(size=120)
    return pd.DataFrame({"g": g, "a": np.array(["a1", "a2"])[a], "b": np.array(["b1", "b2"])[b], "y": y})


@pytest.mark.parametrize("start", ["", "0 + "])
@pytest.mark.parametrize("coding", ["treatment", "sum", np.array([3.0, 10.0])], ids=str)
def test_a_pure_crossover_has_no_main_effect(start, coding):
    frame = crossover()
    fit = quick(f"y ~ {start}a*b + (1 | g)", frame, contrasts={"a": coding, "b": coding})
    means = frame.groupby(["a", "b"]).y.mean().to_numpy()
    error = fit.posterior().loc["sigma", "mean"] * np.sqrt(4 / 30)
    wanted = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) @ means / error
    assert_allclose(fit.anova()["chisq"], wanted**2, rtol=0.03)
    assert_allclose(fit.anova()["p"], stats.chi2.sf(fit.anova()["chisq"], 1))
    assert fit.anova()["p"].iloc[0] > 0.05


def test_a_factor_that_is_coded_as_numbers_is_told_where_the_test_lies():
    frame = crossover().assign(one=lambda rows: rows.b.eq("b2") + 1, half=lambda rows: rows.one - 1.5)
    with pytest.warns(GlmmvbWarning, match=r"a is tested at one = 0.*factor\(one\)"):
        quick("y ~ a*one + (1 | g)", frame).anova()
    with pytest.warns(GlmmvbWarning, match="a is tested at one = 0"):
        quick("y ~ a*one + (1 | g)", frame.assign(one=frame["one"] - 1)).anova()
    assert (
        quick("y ~ a*coin + (1 | g)", frame.assign(coin=np.random.default_rng(0).integers(0, 2, len(frame))))
        .anova()["p"]
        .iloc[-1]
        > 0.05
    )
    assert len(quick("y ~ a + one + (1 | g)", frame).anova()) == 2
    centred, factor = (quick(f"y ~ a*{b} + (1 | g)", frame).anova() for b in ("half", "factor(one)"))
    assert_allclose(centred, factor, rtol=1e-6)


@pytest.mark.parametrize(
    "terms", ["a*b*c", "a*c*x", "b + species/variety", "b + genus + species + variety", "species/line*b"]
)
def test_no_order_or_coding_of_levels_and_no_unit_changes_an_answer(terms):
    rng = np.random.default_rng(len(terms))
    factors = [
        name
        for name in ("a", "b", "c", "genus", "species", "variety", "line")
        if f" {name} " in _spaced(terms)
    ]
    shuffled = {name: pd.Categorical(FIELD[name], rng.permutation(FIELD[name].unique())) for name in factors}
    contrasts = {name: str(rng.choice(["sum", "helmert", "poly"])) for name in factors}
    plain = quick(f"y ~ {terms} + (1 | block)")
    other = quick(
        f"y ~ 0 + {terms} + (1 | block)", FIELD.assign(x=FIELD.x * 1e9, **shuffled), contrasts=contrasts
    )
    assert_frame_equal(other.anova(), plain.anova(), rtol=1e-4)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some means are NaN")
        found, wanted = (fit.emmeans(factors[:2]).means.sort_index() for fit in (other, plain))
    assert wanted["mean"].notna().any()
    assert_frame_equal(found, wanted, atol=1e-5)


def _spaced(terms):
    return f" {terms} ".translate(str.maketrans("*/", "  "))


def test_a_term_that_the_others_explain_has_no_test():
    fit = quick(
        "y ~ height + variety + b + (1 | block)", FIELD.assign(height=FIELD.variety.str[1].astype(int) ** 2)
    )
    with pytest.warns(GlmmvbWarning, match="cannot tell height from the other terms"):
        found = fit.anova()
    assert found["df"].tolist() == [0, 7, 1] and found["p"].isna().tolist() == [True, False, False]
    twice = quick("y ~ x + I(2*x) + b + (1 | block)").anova()
    assert_frame_equal(twice, quick("y ~ x + b + (1 | block)").anova())


def test_a_single_contrast_of_a_factor_is_tested_alone():
    fit = quick("y ~ a + (1 | block)", contrasts={"a": np.array([0.0, 1.0, 5.0])})
    mean, sd = fit.posterior().iloc[1, :2]
    assert_allclose(fit.anova().iloc[0, :2], [(mean / sd) ** 2, 1])


@pytest.mark.parametrize(
    "values", [(1, 2), (-0.5, 0.5), (2019, 2021), pd.to_datetime(["2020-01-01", "2020-03-01"])], ids=str
)
def test_any_two_values_count_as_0_and_1_do(values, tmp_path):
    formula = "count ~ a*as.numeric(arm) + offset(log(area)) + (1 | block)"
    plain = quick(formula, FIELD.assign(arm=FIELD.dose - 1), "poisson")
    quick(formula, FIELD.assign(arm=pd.Index(values)[FIELD.dose - 1]), "poisson").save(tmp_path / "fit.zip")
    for specs in ("a", "arm"):
        found, wanted = (fit.emmeans(specs) for fit in (glmmvb.load(tmp_path / "fit.zip"), plain))
        assert_allclose(found.means, wanted.means, atol=1e-5)
        assert_allclose(found.contrasts, wanted.contrasts, atol=1e-5)
    assert list(found.means.index) == list(values)


def test_a_third_value_late_in_the_rows_makes_a_covariate():
    found = quick("y ~ dose + (1 | block)", FIELD.assign(dose=[*FIELD.dose[:-1], 1.5])).emmeans("dose")
    assert len(found.means) == 1 and "give dose several values with at=" in repr(found)


@pytest.mark.parametrize("version", [1, 2])
def test_saved_fits_know_their_two_valued_columns(version):
    fit = glmmvb.load(Path(__file__).parents[1] / "saved" / f"v{version}_epilepsy.zip")
    assert list(fit.emmeans("Trt").means.index) == [0, 1]


@pytest.mark.parametrize(
    "terms", ["species/variety", "species + variety", "species*variety", "variety + species"]
)
def test_a_species_is_the_mean_of_its_own_varieties(terms):
    fit, cells = quick(f"y ~ {terms} + (1 | block)"), FIELD[["species", "variety"]].drop_duplicates()
    wanted = fit.predict(cells, re_form="~0").groupby(cells.species).mean()
    assert_allclose(fit.emmeans("species").means["mean"], wanted)
    assert fit.emmeans("~ 1").means["mean"].item() == pytest.approx(wanted.mean())
    assert list(fit.emmeans("variety").means.index) == sorted(cells.variety)
    assert len(fit.emmeans("variety", by="species").contrasts) == 1 + 3 + 6
    assert "variety is nested in species" in repr(fit.emmeans("species"))
    assert list(fit.emmeans("species", at={"variety": ["v1", "v9"]}).means.index) == ["oat", "wheat"]
    with pytest.raises(ArgumentError, match="never occur together"):
        fit.emmeans("species", at={"species": "oat", "variety": "v9"})


def test_a_parent_may_be_a_column_of_two_numbers():
    frame = FIELD.assign(oat=FIELD.species.eq("oat") + 1)
    found, wanted = (
        quick(f"y ~ {parent} + variety + (1 | block)", frame).emmeans(parent) for parent in ("oat", "genus")
    )
    assert_allclose(found.means[::-1], wanted.means, rtol=1e-6)


def test_an_empty_cell_of_crossed_parents_is_not_passed_over():
    frame = FIELD.assign(plot=FIELD.a + FIELD.c + FIELD.b)
    with pytest.warns(GlmmvbWarning, match="Some means are NaN"):
        found = quick("y ~ a*c + plot + (1 | block)", frame).emmeans("a")
    assert found.means["mean"].isna().tolist() == [True, False, True]


TRANSFORMS = {
    "log10(mass)": (lambda eta: 10**eta, "/"),
    "log2(mass)": (lambda eta: 2**eta, "/"),
    "I(100*log(mass, 3))": (lambda eta: 3 ** (eta / 100), "/"),
    "log(mass/1000)": (np.exp, "/"),
    "log1p(mass)": (np.expm1, "-"),
    "log(mass + 1)": (np.expm1, "-"),
    "log(50 - mass)": (lambda eta: 50 - np.exp(eta), "-"),
    "sqrt(mass)": (np.square, "-"),
    "mass^(1/3)": (lambda eta: eta**3, "-"),
    "I(1/mass)": (lambda eta: 1 / eta, "-"),
    "I(-1000/mass)": (lambda eta: -1000 / eta, "-"),
    "qlogis(mass/50)": (special.expit, "-"),
    "asin(sqrt(mass/50))": (lambda eta: np.sin(eta) ** 2, "-"),
    "scale(mass)": (lambda eta: FIELD.mass.mean() + FIELD.mass.std() * eta, "-"),
    "I(mass - x)": (lambda eta: eta, "-"),
}


@pytest.mark.parametrize("response", TRANSFORMS)
def test_means_come_back_from_a_transformed_response(response):
    (undo, sign), fit = TRANSFORMS[response], quick(f"{response} ~ 0 + b + (1 | block)")
    found, draws = fit.emmeans("b", type="response"), undo(fit.draws(20_000)[["bb1", "bb2"]])
    draws["contrast"] = draws.bb1 / draws.bb2 if sign == "/" else draws.bb1 - draws.bb2
    wanted = pd.concat([draws.mean(), draws.std(), draws.quantile(0.025), draws.quantile(0.975)], axis=1)
    gaps = (pd.concat([found.means, found.contrasts]).to_numpy() - wanted).div(draws.std(), axis=0)
    assert gaps.abs().max(axis=None) < 0.1
    assert list(found.contrasts.index) == [f"b1 {sign} b2"]


def test_the_reciprocal_of_an_interval_about_0_has_no_limits():
    fit = quick("I(1/mass) ~ x + (1 | block)")
    with pytest.warns(GlmmvbWarning, match="extreme draws"):
        found = fit.emmeans("x", at={"x": -0.99 * fit.fixef().iloc[0] / fit.fixef().iloc[1]}, type="response")
    assert found.means[["lower", "upper"]].iloc[0].tolist() == [-np.inf, np.inf]
