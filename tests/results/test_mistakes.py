"""Slips that come easily from R get a message that names the cure, and never another answer."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_series_equal
from results.example_fits import E, data_of, example, quietly

from glmmvb import (
    ArgumentError,
    DataError,
    Fit,
    FormulaError,
    GlmmvbWarning,
    Prior,
    build_design,
    compare,
    glmer_vb,
    lmer_vb,
)

FLAGS = [
    ("posterior", "variational"),
    ("summary", "exponentiate"),
    ("draws", "effects"),
    ("predict", "allow_new_levels"),
    ("predict_draws", "allow_new_levels"),
    ("simulate", "allow_new_levels"),
]


@pytest.mark.parametrize(("method", "flag"), FLAGS)
def test_text_is_not_taken_for_true(method, flag):
    call = getattr(example("E"), method)
    with pytest.raises(ArgumentError, match=f"{flag} must be True or False, not 'FALSE'"):
        call(**{flag: "FALSE"})
    assert str(call(**{flag: np.False_})) == str(call())


@pytest.mark.parametrize("method", ["cv", "full"])
def test_rechecking_an_unrefined_fit_asks_for_refinement(method):
    with pytest.raises(ArgumentError, match="needs a refined fit"):
        example("plain").conflict(method=method)


@pytest.mark.parametrize("base", [1.5, [1.0, 2.0], np.array([1.0, 2.0, 3.0])])
def test_single_values_in_newdata_stand_for_every_row(base):
    columns = {"id": 3, "Trt": 1, "Base": base, "Visit": 0.1}
    frame = pd.DataFrame(columns, pd.RangeIndex(np.size(base)))
    assert_series_equal(example("E").predict(columns), example("E").predict(frame))


def test_newdata_without_units_is_told_of_re_form():
    with pytest.raises(DataError, match=r"no column 'id'.*re_form="):
        example("E").predict(data_of("E").drop(columns="id"))


def test_an_interaction_in_the_other_order_is_named():
    with pytest.raises(FormulaError, match="Did you mean 'Base:Trt'"):
        example("slopes").hypothesis("Trt:Base")


def test_an_expression_as_offset_is_not_pointed_to_its_column():
    with pytest.raises(DataError, match="takes no expression"):
        glmer_vb(E, data_of("E"), "poisson", offset="log(baseline)")


def test_what_is_not_a_fit_is_refused():
    with pytest.raises(ArgumentError, match="comes from glmer_vb"):
        Fit("model.zip")
    with pytest.raises(ArgumentError, match=r"compare\(\*fits\)"):
        compare([example("E"), example("slopes")])
    with pytest.raises(ArgumentError, match="one name for each"):
        compare(example("E"), names=1)


def test_comparing_probabilities_with_densities_warns():
    with pytest.warns(GlmmvbWarning, match="probabilities of counts with densities"):
        compare(example("E"), quietly(E, data_of("E"), "gaussian"))


def test_a_bar_written_backwards_warns():
    frame = data_of("E").assign(dose=np.linspace(0, 1, 236))
    with pytest.warns(GlmmvbWarning, match="each level of dose has one row"):
        build_design("y ~ dose + (id | dose)", frame, "poisson")


def test_an_offset_in_the_formula_is_not_counted_twice():
    with pytest.raises(ArgumentError, match=r"offset\(log\(BroodSize\)\) in its formula"):
        example("owls").predict(data_of("owls").head(), offset=0)


def test_a_response_that_was_merged_onto_each_visit():
    with pytest.warns(GlmmvbWarning, match="same in all the rows of a unit of id"):
        glmer_vb("Trt ~ Base + (1 | id)", data_of("E"), "binomial")
    with pytest.raises(DataError, match="same in all the rows of a unit of id"):
        glmer_vb("Age ~ Trt + (1 | id)", data_of("E"), "gaussian")


def test_update_drops_the_settings_of_terms_that_go():
    prior = Prior(beta_variance={"Trt": 0.1, "Base": 2}, inflation={"id": 2, "site": 3})
    frame = data_of("E").assign(site=lambda rows: rows.id % 9)
    formula = "y ~ Base + Trt + factor(period) + (1 | id) + (1 | site)"
    fit = glmer_vb(formula, frame, "poisson", contrasts={"period": "sum"}, prior=prior)
    with pytest.warns(GlmmvbWarning, match="lacks (period|Trt|site), so update") as caught:
        smaller = fit.update(". ~ . - Trt - factor(period) - (1 | site)")
    assert len(caught) == 3
    kept = Prior(beta_variance={"Base": 2}, inflation={"id": 2})
    assert_series_equal(
        smaller.fixef(), glmer_vb("y ~ Base + (1 | id)", frame, "poisson", prior=kept).fixef()
    )


def test_update_reads_the_same_file_from_another_folder(tmp_path, monkeypatch):
    for folder, rows in (("first", 236), ("second", 100)):
        (tmp_path / folder).mkdir()
        data_of("E").head(rows).to_csv(tmp_path / folder / "visits.csv", index=False)
    monkeypatch.chdir(tmp_path / "first")
    fit = glmer_vb(E, "visits.csv", "poisson")
    monkeypatch.chdir(tmp_path / "second")
    assert fit.update(". ~ . - Visit").nobs == 236


@pytest.mark.parametrize("response", ["y > 4", "cbind(y, 199 - y)"])
def test_survey_weights_are_not_silently_taken_as_trials(response):
    frame, formula = data_of("E").assign(w=np.resize([0.4, 1.7, 2.0], 236)), f"({response}) ~ Base + (1 | id)"
    with pytest.warns(GlmmvbWarning, match="not whole numbers, yet they count as trials"):
        build_design(formula, frame, "binomial", weights="w")
    # These are whole but for rounding.
    assert build_design(formula, frame, "binomial", weights=frame.w * 0.1 * 100).trials.min() > 3.9


@pytest.mark.parametrize(
    ("argument", "cure"),
    [
        ("REML", "Leave it out"),
        ("reml", "Leave it out"),
        ("nAGQ", "own quadrature"),
        ("subset", r"data\[data.x > 0\]"),
        ("groups", r"go in the formula.*\(1 \+ x \| g\)"),
        ("na.action", "incomplete rows are dropped"),
        ("seed", r"Control\(seed="),
    ],
)
def test_arguments_of_other_packages_say_what_to_write(argument, cure):
    for call in (
        partial(glmer_vb, E, data_of("E"), "poisson"),
        partial(lmer_vb, E, data_of("E")),
        partial(build_design, E, data_of("E"), "poisson"),
        example("E").update,
    ):
        with pytest.raises(ArgumentError, match=f"has no argument '{argument}'.*{cure}"):
            call(**{argument: 1})


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda fit: fit.plot(), r'plot\("residuals"\)'),
        (lambda fit: fit.anova(fit), r"glmmvb.compare\(fit1, fit2\)"),
        (lambda fit: fit.anova(type=3), "gives type III tests"),
        (lambda fit: fit.predict(se_fit=True), 'interval="credible"'),
        (lambda fit: fit.predict(allow_new_level=True), "Did you mean 'allow_new_levels'"),
        (lambda fit: fit.confint(method="boot"), "It takes level"),
        (lambda fit: compare(fit, test="Chisq"), "Leave it out"),
        (lambda _: glmer_vb(E, data_of("E")), "a formula, data and a family"),
        (lambda _: lmer_vb(E, data_of("E"), family="poisson"), "use glmer_vb"),
    ],
)
def test_a_call_that_does_not_match_says_what_to_write(call, cure):
    with pytest.raises(ArgumentError, match=cure) as caught:
        call(example("E"))
    assert isinstance(caught.value, TypeError)


@pytest.mark.parametrize(
    ("name", "cure"),
    [
        ("params", "fixef"),
        ("pvalues", "anova"),
        ("aic", "compare"),
        ("logLik", "compare"),
        ("ranf", "'ranef'"),
    ],
)
def test_attributes_of_other_packages_say_what_to_write(name, cure):
    assert not hasattr(example("E"), name)
    with pytest.raises(AttributeError, match=f"has no '{name}'.*{cure}"):
        getattr(example("E"), name)


@pytest.mark.parametrize(
    ("term", "cure"),
    [("s(Base)", r"ns\(x, df = 4\)"), ('s(Base, k = 5, bs = "cr")', r"cr\(x"), ("Error(id)", "random term")],
)
def test_terms_of_other_packages_say_what_to_write(term, cure):
    with pytest.raises(FormulaError, match=cure):
        glmer_vb(f"y ~ {term}", data_of("E"), "poisson")
