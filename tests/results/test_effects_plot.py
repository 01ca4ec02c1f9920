"""What the effects plot shows."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from oracles.families import KINDS
from results.example_fits import data_of, example, of_kind, quietly, table

from glmmvb import ArgumentError, DataError
from glmmvb.results.averages import curves


def texts(figure):
    """Drawing fails if a name is read as mathematics."""
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return [text.get_text() for text in figure.findobj(Text) if text.get_visible()]


def estimates(ax):
    return [line for line in ax.lines if line.get_zorder() == 4]


def averaged(fit, rows, **options):
    return fit.average_predictions(rows, re_form="marginal", median=True, **options)


def test_a_curve_is_the_average_prediction_with_its_interval():
    fit, rows = example("slopes"), data_of("slopes")
    (ax,) = fit.plot("effects", term="Base:Trt", level=0.8).axes
    for arm, (line, band) in enumerate(zip(estimates(ax), ax.collections, strict=True)):
        x, y = line.get_data()
        assert (x[0], x[-1]) == (rows.Base.min(), rows.Base.max())
        for at in (0, 20, 40):
            wanted = averaged(fit, rows.assign(Base=x[at], Trt=arm), level=0.8).iloc[0]
            edge = band.get_paths()[0].vertices
            shown = y[at], edge[edge[:, 0] == x[at], 1].min(), edge[edge[:, 0] == x[at], 1].max()
            assert_allclose(shown, wanted[["median", "lower", "upper"]], atol=0.12 * wanted["sd"])
    points = np.concatenate([line.get_ydata() for line in ax.lines if line.get_zorder() == 1])
    assert sorted(points) == sorted(rows.y)


@pytest.mark.parametrize("name", ["zi_poisson", "hurdle_lognormal", "beta_binomial", "student_t"])
def test_a_factors_points_are_the_mean_responses(name):
    kind = KINDS[name]
    fit, rows = of_kind(kind)
    (ax,) = fit.plot("effects", term="f").axes
    wanted = pd.concat(averaged(fit, rows.assign(f=level)) for level in "abc")
    assert (abs(estimates(ax)[0].get_ydata() - wanted["median"]) < 0.1 * wanted["sd"]).all()
    assert [text.get_text() for text in ax.get_xticklabels()] == list("abc")
    assert len(fit.plot("effects").axes) == 2 + kind.zi


def test_ordered_categories_get_their_chances_and_observed_shares():
    rows = table("wine")
    fit = quietly("rating ~ temp + contact + (1 | judge)", rows, "ordinal")
    figure = fit.plot("effects", term=["temp", "contact"])
    assert [ax.get_title("left") for ax in figure.axes] == ["contact = no", "contact = yes"]
    wanted = averaged(fit, rows.assign(temp="warm", contact="yes"), type="probability")
    assert_allclose([line.get_ydata()[1] for line in estimates(figure.axes[1])], wanted["median"], atol=0.01)
    rings = [own.get_offsets()[1, 1] for own in figure.axes[1].collections[::3]]
    counts = np.bincount(rows.query("temp == 'warm' and contact == 'yes'").rating, minlength=6)[1:]
    assert_allclose(rings, counts / counts.sum())
    ax = Figure().subplots()
    assert fit.plot("effects", term="temp * contact", ax=ax) is ax.figure
    assert ax.get_ylabel() == "Mean category of rating" and len(estimates(ax)) == 2


def test_names_stay_text_and_no_setting_changes():
    names, rng = ["<b>", "a_b%", "x|y", r"$\broken{$", "_hidden"], np.random.default_rng(0)
    rows = pd.DataFrame(
        {"x|y": rng.choice(names, 200), "$a^$": rng.choice(names, 200), "a_b%": rng.normal(size=200)}
    )
    fit = quietly(
        "`<b>$^$` ~ `x|y` + `$a^$` + `a_b%`", rows.assign(**{"<b>$^$": rng.normal(size=200)}), "gaussian"
    )
    before = dict(matplotlib.rcParams.copy())
    shown = texts(fit.plot("effects", term="`x|y`:`$a^$`"))
    assert all(shown.count(name) >= 2 for name in names) and {"$a^$", "<b>$^$"} <= set(shown)
    assert "a_b%" in texts(fit.plot("effects", term="a_b%"))
    assert "x|y" in texts(fit.plot("effects", term="x|y"))
    assert dict(matplotlib.rcParams.copy()) == before


def test_dates_logicals_and_a_second_number():
    rows = data_of("sleep").assign(
        day=lambda own: pd.Timestamp("2020-01-01") + pd.to_timedelta(own.Days, "D")
    )
    rows = rows.assign(late=rows.Subject > 340, dose=np.linspace(10.123, 20, len(rows)))
    fit = quietly("Reaction ~ as.numeric(day) + late + dose + (1 | Subject)", rows, "gaussian")
    shown = texts(fit.plot("effects", term="day:late"))
    assert {"FALSE", "TRUE"} <= set(shown) and any(text.startswith("2020-01-") for text in shown)
    assert {"11.1", "15.1", "19"} <= set(texts(fit.plot("effects", term="late:dose")))


def test_a_sample_of_many_rows_gives_the_same_curve(monkeypatch):
    def curve():
        return estimates(example("owls").plot("effects", term="FoodTreatment").axes[0])[0].get_ydata()

    whole = curve()
    monkeypatch.setattr(curves, "_MOST_ROWS", 400)
    assert 0 < np.abs(curve() / whole - 1).max() < 0.02


def test_a_far_response_is_set_on_the_edge():
    rows = data_of("sleep").assign(Reaction=lambda own: own.Reaction.mask(own.index == 5, 1e4))
    (ax,) = quietly("Reaction ~ Days + (1 | Subject)", rows, "student_t").plot("effects").axes
    assert ax.get_ylim()[1] < 500 and "^" in [line.get_marker() for line in ax.lines]


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("E", {"term": "trt"}, ArgumentError, "Did you mean 'Trt'"),
        ("E", {"term": "Base:Trt:Visit"}, ArgumentError, "one or two predictors"),
        ("E", {"ax": Figure().subplots()}, ArgumentError, "Give term="),
        ("E", {"group": "id"}, ArgumentError, "takes no group"),
        ("bristol", {}, ArgumentError, "needs a predictor"),
        ("aliased", {"term": "Visit"}, DataError, "dropped as aliased"),
    ],
)
def test_what_cannot_be_drawn_says_why(name, options, error, message):
    with pytest.raises(error, match=message):
        example(name).plot("effects", **options)


def test_the_data_can_be_hidden_and_the_units_kept():
    fit = example("E")
    (line,) = fit.plot("effects", term="Trt", re_form=None, points=False).axes[0].lines
    wanted = [
        fit.average_predictions(data_of("E").assign(Trt=arm), median=True)["median"].item() for arm in (0, 1)
    ]
    assert_allclose(line.get_ydata(), wanted, rtol=0.01)
    with pytest.raises(ArgumentError, match="takes no points="):
        fit.plot("funnel", points=False)
