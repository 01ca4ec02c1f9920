"""What the plots show, and what they leave alone."""

import io
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from oracles.structured import series, studies

import glmmvb
from glmmvb import ArgumentError, DataError, glmer_vb
from glmmvb.results.plots.funnel import funnel_of

KINDS = ["posterior", "ranef", "conflict", "funnel", "trace", "residuals"]
NOT_MATHEMATICS = r"$\broken{$"


@pytest.fixture(scope="module")
def bristol(load):
    frame = load("bristol").replace({"name": {"Bristol": NOT_MATHEMATICS}})
    frame = frame.rename(columns={"name": "$a^$"})
    return glmer_vb("cbind(deaths, operations - deaths) ~ 1 + (1 | `$a^$`)", frame, "binomial")


def texts(figure):
    """Drawing fails if a name is read as mathematics."""
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return [text.get_text() for text in figure.findobj(Text) if text.get_visible()]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_draws_names_as_text_and_changes_no_setting(bristol, kind):
    before = dict(matplotlib.rcParams.copy())
    figure = bristol.plot(kind)
    assert isinstance(figure, Figure)
    assert (NOT_MATHEMATICS in texts(figure)) == (kind in ("ranef", "conflict", "funnel"))
    assert dict(matplotlib.rcParams.copy()) == before


@pytest.mark.parametrize("kind", KINDS)
def test_given_axes_are_used(bristol, kind):
    figure = Figure()
    ax, other = figure.subplots(2)
    assert bristol.plot(kind, ax=ax) is figure
    assert figure.axes == [ax, other]
    assert ax.has_data()
    assert not other.has_data()


def test_pyplot_is_not_imported():
    code = "import sys, glmmvb.results.plots.funnel, glmmvb.results.plots.model, glmmvb.results.plots.units;"
    code += "print('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


def test_the_funnel_shows_observed_over_expected(bristol, load):
    frame, found = load("bristol"), funnel_of(bristol._state, 0)
    rate = bristol.predict(type="response", re_form="marginal").iloc[0]
    assert_allclose(np.sort(found.x), np.sort(rate * frame.operations), rtol=0.01)
    assert_allclose(np.sort(found.x * found.y), np.sort(frame.deaths))


def test_a_common_run_of_successes_is_not_outside_the_funnel(load):
    fit = glmer_vb("outcome ~ treatment*time + (1 | patientID)", load("toenail"), "binomial")
    found = funnel_of(fit._state, 0)
    assert found.excess()[found.y > 1].max() < 1


def many_units(family, units=3000):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(units), rng.integers(2, 12, units))
    x = rng.standard_normal(len(g))
    eta = 0.3 * x + 0.4 * rng.standard_normal(units)[g]
    responses = {
        "poisson": rng.poisson(4 * np.exp(eta)),
        "negative_binomial": rng.negative_binomial(3, 3 / (3 + 4 * np.exp(eta))),
        "binomial": rng.binomial(20, 1 / (1 + np.exp(1 - eta))),
        "gaussian": rng.normal(eta),
    }
    formula = f"{'cbind(y, 20 - y)' if family == 'binomial' else 'y'} ~ x + (1 | g)"
    return glmer_vb(formula, pd.DataFrame({"y": responses[family], "x": x, "g": g}), family)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial", "gaussian"])
def test_one_unit_in_twenty_lies_outside_the_funnel(family):
    assert np.mean(funnel_of(many_units(family)._state, 0).excess() > 1) == pytest.approx(0.05, abs=0.012)


@pytest.mark.parametrize("kind", ["ranef", "conflict", "funnel"])
def test_a_crowd_gets_a_few_labels_that_do_not_overlap(kind):
    figure = many_units("gaussian").plot(kind)
    figure.draw_without_rendering()
    boxes = [Text.get_window_extent(label) for label in figure.axes[0].texts]
    assert len(boxes) == 10
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_true_models_residuals_have_no_trend():
    fitted, residuals = many_units("poisson").plot("residuals").axes[0].lines[0].get_data()
    assert abs(np.corrcoef(np.log(fitted), residuals)[0, 1]) < 0.02
    assert residuals.std() == pytest.approx(1, abs=0.02)


def test_panels_follow_the_effects_and_parameters(load):
    fit = glmer_vb("Reaction ~ Days + (Days | Subject)", load("sleepstudy"), "gaussian")
    assert [len(fit.plot("ranef", term=term).axes) for term in (None, "Days")] == [2, 1]
    assert [ax.get_title("left") for ax in fit.plot("posterior").axes] == list(fit.posterior().index)
    assert fit.plot("posterior", term="sigma").axes[0].get_title("left") == "sigma"
    assert_allclose(fit.plot("trace").axes[0].lines[0].get_ydata(), fit.trace["lower_bound"])


def test_only_the_plots_of_rows_need_the_data(bristol, tmp_path):
    bristol.save(tmp_path / "fit.zip")
    loaded = glmmvb.load(tmp_path / "fit.zip")
    assert NOT_MATHEMATICS in texts(loaded.plot("conflict"))
    for kind in ("funnel", "residuals"):
        with pytest.raises(DataError, match="data=True"):
            loaded.plot(kind)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("forest", {}, "'funnel'"),
        ("trace", {"group": "g"}, "takes no group"),
        ("ranef", {"term": "x"}, "no effect 'x'"),
        ("posterior", {"term": "x"}, "no parameter 'x'"),
        ("ranef", {"ax": [1]}, "Axes"),
    ],
)
def test_bad_arguments_are_named(bristol, kind, options, message):
    with pytest.raises(ArgumentError, match=message):
        bristol.plot(kind, **options)


def test_a_meta_analysis_gets_a_forest_plot_on_the_scale_of_its_estimates():
    data = studies(9).assign(study=lambda d: d.study.replace({"s02": NOT_MATHEMATICS}))[::-1]
    fit = glmmvb.lmer_vb("y ~ 1 + (1 | study)", data, dispformula="~ 0 + offset(log(se))")
    (ax,) = (figure := fit.plot("ranef")).axes
    assert {NOT_MATHEMATICS, "Reported", "Pooled mean"} <= set(texts(figure))
    names, (x, y) = np.array([label.get_text() for label in ax.get_yticklabels()]), ax.lines[0].get_data()
    assert_allclose(
        np.array(x, float), data.set_index("study").y[names[np.round(np.array(y, float)).astype(int)]]
    )
    assert_allclose(ax.collections[1].get_offsets()[:, 0], fit.predict())


def test_a_long_series_is_drawn_as_lines():
    fit = glmer_vb("y ~ x + ar1(0 + t | id)", series("poisson", 20, 9), "poisson")
    (ax,) = fit.plot("ranef").axes
    assert_allclose([line.get_ydata() for line in ax.lines[:20]], fit.ranef()["id"])
    assert len(fit.plot("ranef", term="t3").axes[0].get_yticks()) == 20
