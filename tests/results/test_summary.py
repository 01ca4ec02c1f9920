"""What the summary says, and its layout as text."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from results.example_fits import E, data_of, example, quietly

import glmmvb
from glmmvb import ArgumentError, Control, ConvergenceWarning
from glmmvb.results.reports import figures

LAYOUT = """\
Generalized linear mixed model fit by variational Bayes (NCVMP, refined by importance sampling)
Family: poisson ( log )
Formula: y ~ Base * Trt + Age + Visit + (# + Visit | id)

Lower bound: # Log evidence: # Converged in # sweeps

Random effects:
Groups Name Std.Dev. Post.SD #% #% Corr
id (Intercept) # # # #
Visit # # # # #
Number of obs: #, groups: id, #

Fixed effects:
Post.Mean Post.SD #% #% P(#)
(Intercept) # # # # #
Base # # # # #
Trt # # # # #
Age # # # # #
Visit # # # # #
Base:Trt # # # # #

Divergent units (two-sided conflict p < #): # of #, # expected by chance
id n z p p(adj) method
# # # # # cv
"""


def section(summary, caption):
    """The lines of a table under its caption, split into cells."""
    (block,) = (block for block in str(summary).split("\n\n") if block.startswith(caption))
    return [line.split() for line in block.splitlines()[1:]]


def test_layout():
    lines = re.sub(r"[-<>]?\d+(\.\d+)?", "#", str(example("slopes").summary())).splitlines()
    assert "\n".join(" ".join(line.split()) for line in lines).startswith(LAYOUT)


def test_columns_line_up():
    (block,) = (b for b in str(example("slopes").summary()).split("\n\n") if b.startswith("Fixed"))
    ends = {tuple(cell.end() for cell in re.finditer(r"\S+", line))[-5:] for line in block.splitlines()[1:]}
    assert len(ends) == 1


def test_the_figures_are_the_posteriors():
    fit = example("slopes")
    summary, posterior = fit.summary(level=0.9), fit.posterior(0.9)
    header, *fixed = section(summary, "Fixed")
    assert header == ["Post.Mean", "Post.SD", "5%", "95%", "P(>0)"]
    np.testing.assert_allclose(np.array([row[1:5] for row in fixed], float), posterior.iloc[:6], atol=5e-4)
    assert float(fixed[2][5]) == pytest.approx((fit.draws()["Trt"] > 0).mean(), abs=0.006)
    _, intercept, slope, _ = section(summary, "Random")
    np.testing.assert_allclose(np.array([intercept[2:], slope[1:5]], float), posterior.iloc[6:8], atol=5e-4)
    assert float(slope[5]) == pytest.approx(posterior["mean"].iloc[8], abs=0.005)


def test_three_correlations_each_stand_in_their_place():
    fit = quietly("Reaction ~ Days + (Days + I(Days^2) | Subject)", data_of("sleep"), "gaussian")
    means, rows = fit.posterior()["mean"], section(fit.summary(), "Random")
    names = ["cor_Days.(Intercept)", "cor_I(Days^2).(Intercept)", "cor_I(Days^2).Days"]
    shown = np.array([rows[2][5], *rows[3][5:]], float)
    np.testing.assert_allclose(shown, means[[f"{name}|Subject" for name in names]], atol=0.005)


@pytest.mark.parametrize(("name", "ratio"), [("cbpp", "Odds"), ("E", "Rate")])
def test_ratios_are_medians(name, ratio):
    header, *rows = section(example(name).summary(exponentiate=True), "Fixed")
    assert header == [ratio, "ratio", "2.5%", "97.5%", "P(>1)"]
    expected = np.exp(example(name).draws(20_000).iloc[:, :4]).quantile([0.5, 0.025, 0.975]).T
    np.testing.assert_allclose(np.array([row[1:4] for row in rows], float), expected, rtol=0.03)


def test_dispersions():
    summary = example("sleep").summary()
    assert str(summary).startswith("Linear mixed model")
    residual = section(summary, "Random")[3]
    assert residual[0] == "Residual" and float(residual[1]) == pytest.approx(25.6, abs=0.5)
    name, mean, *_ = section(example("overdispersed").summary(), "Dispersion")[1]
    assert float(mean) == pytest.approx(example("overdispersed").posterior().loc[name, "mean"], abs=0.001)


def test_each_factor_has_its_divergent_units():
    text = str(example("crossed").summary())
    assert "Number of obs: 144, groups:  plate, 24; sample, 6" in text
    assert re.search(r"units of plate .* of 24, 1.2 expected", text)
    assert re.search(r"units of sample .* of 6, 0.3 expected", text)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_at_most_ten_divergent_units_are_listed(alternative):
    rng = np.random.default_rng(1)
    unit = np.repeat(np.arange(500), 3)
    fit = quietly(
        "y ~ (1 | g)", {"g": unit, "y": rng.normal(size=500)[unit] + rng.normal(size=1500)}, "gaussian"
    )
    summary, table = fit.summary(alternative=alternative), fit.conflict(alternative)
    assert f"{(table['p'] < 0.05).sum()} of 500, 25.0 expected by chance" in str(summary)
    listed = np.array([row[:5] for row in section(summary, "Divergent")[1:-1]])
    expected = table.nsmallest(10, "p").reset_index().iloc[:, :5]
    np.testing.assert_allclose(np.char.lstrip(listed, "<").astype(float), expected, atol=0.005)


def test_what_was_dropped_gets_a_line():
    frame = data_of("E")
    frame.loc[[0, 5, 10], "y"] = np.nan
    text = str(quietly(E + " + period", frame, "poisson").summary())
    notes = text.split("\n\n")[-1].splitlines()
    assert "Number of obs: 233" in text
    for words in (r"\b3\b.*missing", "period", "[Pp]rior"):
        assert any(re.search(words, line) for line in notes)


def test_a_fit_that_stopped_early_says_so():
    with pytest.warns(ConvergenceWarning):
        fit = glmmvb.glmer_vb(E, data_of("E"), "poisson", method="ncvmp", control=Control(max_sweeps=1))
    text = str(fit.summary())
    assert "Did not converge in 1 sweep\n" in text and "\nWarning: " in text and "Log evidence" not in text


def test_no_fixed_effects():
    assert "\nNo fixed effects\n" in str(quietly("y ~ 0 + (1 | id)", data_of("E"), "poisson").summary())


def test_ways_to_show_it(capsys):
    fit = example("E")
    assert glmmvb.summary(fit, level=0.9) is None
    assert capsys.readouterr().out == f"{fit.summary(level=0.9)}\n"
    assert "Fixed effects" in repr(fit) and "Divergent" not in repr(fit)
    assert fit.summary()._repr_html_() == fit.summary().to_html()


def test_ratios_need_a_link_that_has_them():
    with pytest.raises(ArgumentError, match="identity"):
        example("sleep").summary(exponentiate=True)


_MAGNITUDES = st.tuples(st.floats(-1e6, 1e6), st.integers(-30, 30))


@given(st.lists(_MAGNITUDES, min_size=1, max_size=4))
def test_rounding_never_loses_what_the_sd_supports(rows):
    sd = np.array([1.7 * 10.0**power for _, power in rows])
    values = np.column_stack([[score for score, _ in rows] * sd, sd])
    cells = figures.estimates(values, sd)
    assert (np.abs(np.array(cells, float) - values) <= 0.01 * sd[:, None]).all()
    assert all(len(cell) < 20 and not re.fullmatch(r"-[0.]+", cell) for row in cells for cell in row)


def test_a_theta_with_no_firm_mean_is_pointed_out():
    frame = data_of("E")
    frame["y"] = np.random.default_rng(0).poisson(np.exp(frame["Base"]))
    assert "little overdispersion" in str(quietly(E, frame, "negative_binomial").summary())
    assert "little overdispersion" not in str(example("overdispersed").summary())
