"""What follows a fit, past the classical families: against SciPy's laws at the fit's own draws."""

import io
import re
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.families import KINDS, Law, OrdinalLaw
from scipy import special, stats

from glmmvb import ArgumentError, glmer_vb
from glmmvb.results.plots.funnel import funnel_of
from glmmvb.results.prediction import further_doubt, mixtures
from glmmvb.results.prediction.batch import predict_file

JOINT = ["ordinal_logit", "zi_negative_binomial", "hurdle_negative_binomial", "hurdle_lognormal"]
"""Those whose mean depends on more than eta."""
NAMES = [*JOINT, "gamma", "lognormal", "student_t", "beta", "beta_binomial", "varying_gaussian"]
NAMES += ["negative_binomial_1", "truncated_poisson"]
OWLS = "SiblingNegotiation ~ FoodTreatment*SexParent + offset(log(BroodSize)) + (1 | Nest)"
LABELS = ["never", "$seldom", "at times", "often", "always"]
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


class Case:
    def __init__(self, name, clusters=30):
        self.kind, self.frame = KINDS[name], KINDS[name].simulate(clusters, 10)
        self.fit = glmer_vb(f"{self.kind.response} ~ x + (1 | g)", self.frame, **self.kind.arguments)
        self.new = self.frame.head(6)
        self.trials = self.new[["n"]].to_numpy() if "cbind" in self.kind.response else 1

    def law(self, rows, score=None, n=4000):
        """(rows, n), with each unit's own effect, or one at that normal `score`."""
        draws = self.fit.draws(n, effects=score is None)
        values = {name: draws[name].to_numpy() for name in self.fit.posterior().index}
        if score is None:
            effects = draws[[f"(Intercept)|g[{g}]" for g in rows.g]].to_numpy().T
        else:
            effects = score * values["sd_(Intercept)|g"]
        x, z, trials = (rows[[name]].to_numpy() for name in "xzn")
        return self.kind.law(values.get("(Intercept)", 0) + values["x"] * x + effects, z, trials, values)

    def averaged(self, rows, n=2000):
        return sum(w * self.law(rows, z, n).mean() for z, w in zip(NODES, WEIGHTS / WEIGHTS.sum()))


case = cache(Case)


def assert_summarizes(table, draws):
    """The limits' tails have a standard error of 0.003 on either side."""
    fit, lower, upper = (table[name].to_numpy().reshape(-1, 1) for name in ("fit", "lower", "upper"))
    assert np.abs((fit[:, 0] - draws.mean(axis=1)) / draws.std(axis=1)).max() < 0.06
    assert np.mean([draws < lower, draws > upper], axis=2) == pytest.approx(0.025, abs=0.013)


@pytest.mark.parametrize("name", NAMES)
def test_the_response_is_the_laws_mean(name):
    own = case(name)
    means = own.law(own.new).mean() / own.trials
    assert_allclose(own.fit.predict_draws(own.new, 4000, type="response"), means, rtol=1e-8)
    table = own.fit.predict(own.new, type="response", interval="credible")
    assert_summarizes(table, means)
    assert_allclose(own.fit.fitted().head(6), table["fit"], rtol=1e-9)


@pytest.mark.parametrize("name", [*JOINT, "beta"])
def test_the_population_average_is_the_laws_mean_integrated(name):
    own = case(name)
    means, options = own.averaged(own.new), {"type": "response", "re_form": "marginal"}
    assert_allclose(own.fit.predict_draws(own.new, 2000, **options), means, rtol=1e-3)
    assert_summarizes(own.fit.predict(own.new.drop(columns="g"), interval="credible", **options), means)


@pytest.mark.parametrize("name", JOINT)
def test_limits_are_alike_by_the_stand_in_and_by_draws(name, monkeypatch):
    own = case(name)
    quick = own.fit.predict(own.new, type="response", interval="credible")
    monkeypatch.setattr(further_doubt, "_MOST_POINTS", 0)
    drawn = own.fit.predict(own.new, type="response", interval="credible")
    assert (quick["upper"] != drawn["upper"]).any()
    assert_summarizes(drawn, own.law(own.new).mean())


@pytest.mark.parametrize("new_units", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_prediction_limits_are_quantiles_of_the_mixture(name, new_units):
    own = case(name)
    rows = own.new.assign(g=own.new.g + 100 * new_units)
    table = own.fit.predict(rows, type="response", interval="prediction", level=0.9, allow_new_levels=True)
    scores = np.random.default_rng(0).permutation(stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    law, whole = own.law(own.new, scores if new_units else None, 2000), own.fit._state.family.discrete

    def cdf(y):
        if name == "beta_binomial":  # SciPy's own takes a Python call for each value
            return sum(np.exp(law.log_density(k)) * (k <= y) for k in range(13)).mean(axis=1)
        return law.cdf(y).mean(axis=1)

    for column, tail in (("lower", 0.05), ("upper", 0.95)):
        y = table[[column]].to_numpy() * own.trials
        y, before = (np.rint(y), np.rint(y) - 1) if whole else (y, y - 1e-9)
        assert (cdf(before) < tail + 0.005).all() and (cdf(y) > tail - 0.005).all()


@pytest.mark.parametrize("nodes", [24, 64, 160])
def test_prediction_limits_hardly_depend_on_the_nodes(nodes, monkeypatch):
    own, tables = case("gamma"), []
    for count in (nodes, 512):
        monkeypatch.setattr(mixtures, "_LIMIT_NODES", np.array([count]))
        tables.append(own.fit.predict(own.new, type="response", interval="prediction"))
    assert_allclose(*tables, rtol=0.02)


def test_a_precise_response_of_a_new_unit_has_the_units_spread():
    rng, g = np.random.default_rng(0), np.arange(400) % 80
    frame = pd.DataFrame({"g": g, "y": rng.gamma(2000, np.exp(rng.normal(size=80))[g] / 2000)})
    fit, options = glmer_vb("y ~ 1 + (1 | g)", frame, "gamma"), {"type": "response", "allow_new_levels": True}
    tables = (fit.predict({"g": [-1]}, interval=kind, **options) for kind in ("prediction", "credible"))
    assert_allclose(*tables, rtol=0.02)


@pytest.mark.parametrize("name", ["zi_negative_binomial", "hurdle_negative_binomial", "hurdle_lognormal"])
def test_the_two_parts_of_a_response_with_extra_zeros(name):
    own = case(name)
    law = own.law(own.new)
    assert_summarizes(own.fit.predict(own.new[["x", "z"]], type="zero", interval="credible"), law.zero)
    positive = law.mean() / (1 - law.zero)
    assert_summarizes(own.fit.predict(own.new, type="conditional", interval="credible"), positive)


def test_the_chance_of_an_extra_zero_follows_its_coefficients_long_tail():
    own = case("zi_negative_binomial")
    rows = own.frame.head(100)
    draws = own.law(rows, n=40_000).zero
    assert np.abs((own.fit.predict(rows, type="zero") - draws.mean(axis=1)) / draws.std(axis=1)).max() < 0.03


def test_the_chance_of_an_extra_zero_is_alike_by_nodes_and_by_draws(monkeypatch):
    own, chances = case("hurdle_lognormal"), []
    for well_known in (0, np.inf):
        monkeypatch.setattr(mixtures, "_WELL_KNOWN", well_known)
        chances.append(own.fit.predict(own.new, type="zero"))
    assert (chances[0] != chances[1]).any()
    assert_allclose(*chances, rtol=0.005)


def test_the_mean_carries_the_dependence_of_eta_and_the_extra_zeros():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.poisson(0.9, 1500) * (rng.random(1500) > 0.4)})
    fit = glmer_vb("y ~ 1", frame, "poisson", ziformula="~ 1")
    draws = fit.draws(8000)
    assert draws.corr().iloc[0, 1] > 0.7
    means = np.exp(draws["(Intercept)"]) * special.expit(-draws["zi_(Intercept)"])
    assert_summarizes(
        fit.predict(frame.head(1), type="response", interval="credible"), means.to_numpy()[None]
    )


def test_a_lognormal_mean_follows_the_rows_weight():
    frame = case("lognormal").frame.assign(w=np.tile([0.5, 4.0], 150))
    fit = glmer_vb("y ~ 1", frame, "lognormal", weights="w")
    draws = fit.draws()
    wanted = [np.exp(draws["(Intercept)"] + draws["sigma"] ** 2 / (2 * w)).mean() for w in (0.5, 4.0)]
    assert_allclose(fit.predict(frame.head(2), type="response"), wanted, rtol=0.003)
    assert_allclose(fit.fitted().head(2), wanted, rtol=0.003)


@pytest.fixture(scope="module")
def labelled():
    frame = case("ordinal_logit").frame
    answers = pd.Categorical.from_codes(frame.y - 1, LABELS, ordered=True)
    return glmer_vb("y ~ x + (1 | g)", frame.assign(y=answers), "ordinal")


def test_an_ordinal_link_has_no_intercept_and_each_category_a_column(labelled):
    own = case("ordinal_logit")
    assert_allclose(labelled.predict(own.new, re_form="~0"), labelled.posterior()["mean"]["x"] * own.new.x)
    assert_allclose(labelled.predict_draws({"x": [0.0]}, 5, re_form="~0"), 0)
    chances = own.law(own.new).chances.swapaxes(1, 2).reshape(-1, 4000)
    table = labelled.predict(own.new, type="probability", interval="credible")
    assert_summarizes(table, chances)
    assert list(table["lower"].columns) == LABELS
    assert_allclose(labelled.predict(own.new, type="probability"), table["fit"])
    draws = labelled.predict_draws(own.new, 4000, type="probability")
    assert_allclose(draws, chances, atol=1e-9)
    assert list(draws.loc[own.new.index[1]].index) == LABELS


def test_new_ordinal_responses_are_like_the_users(labelled, tmp_path):
    own = case("ordinal_logit")
    rows = own.new.assign(x=[np.nan, -6, 0, 0, 0, 6])
    for call, column in (
        (lambda fit: fit.simulate(2, newdata=rows), "sim_2"),
        (lambda fit: fit.predict(rows, type="response", interval="prediction", level=0.5), "upper"),
    ):
        words, numbers = call(labelled)[column], call(own.fit)[column]
        assert words.dtype == pd.CategoricalDtype(LABELS, ordered=True)
        assert (words.cat.codes + 1).tolist() == numbers.fillna(0).tolist()
    own.new.to_csv(path := tmp_path / "rows.csv")
    (chunk,) = predict_file(labelled._state, str(path), ["g"], type="probability", interval="credible")
    assert list(chunk.columns[[0, 1, -1]]) == ["g", "fit_never", "upper_always"]


@pytest.mark.parametrize("name", NAMES)
def test_simulated_responses_follow_the_law(name):
    own = case(name)
    y, law = own.fit.simulate(500, newdata=own.new, re_form=None).to_numpy(), own.law(own.new, n=500)
    jump = np.exp(law.log_density(y)) if own.fit._state.family.discrete else law.cdf(0 * y) * (y == 0)
    shares = law.cdf(y) - np.random.default_rng(0).random(y.shape) * jump
    assert stats.kstest(shares.ravel(), "uniform").pvalue > 0.001


@pytest.mark.parametrize("name", NAMES)
def test_a_true_model_has_normal_residuals_and_passes_its_checks(name):
    fit = case(name).fit
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.05
    assert fit.check()["verdict"].str.match("ok|no test").all()


def test_residuals_by_hand():
    own = case("hurdle_lognormal")
    at, y = own.fit.posterior()["mean"], own.frame.y
    zero = special.expit(at["zi_(Intercept)"] + at["zi_z"] * own.frame.z)
    law = Law("lognormal", own.fit.predict(), dispersion=at["sigma"], zero=zero)
    shares = stats.norm.cdf(own.fit.residuals())
    assert_allclose(shares[y > 0], law.cdf(y)[y > 0], atol=0.002)
    assert stats.kstest((shares / zero)[y == 0], "uniform").pvalue > 0.01
    assert_allclose(own.fit.residuals("response"), y - own.fit.fitted())
    sd = np.sqrt((1 - zero) * (law.own.var() + law.own.mean() ** 2) - law.mean() ** 2)
    assert_allclose(own.fit.residuals("pearson"), (y - own.fit.fitted()) / sd, rtol=0.01)
    own = case("lognormal")
    for kind in ("working", "deviance", None):
        assert_allclose(own.fit.residuals(kind), np.log(own.frame.y) - own.fit.predict(), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("gamma", lambda fit: fit.predict(type="zero"), "no ziformula"),
        ("beta", lambda fit: fit.predict_draws(type="probability"), "ordinal"),
        ("hurdle_lognormal", lambda fit: fit.predict(type="zero", interval="prediction"), "new responses"),
        ("zi_negative_binomial", lambda fit: fit.residuals("deviance"), "saturated"),
        ("ordinal_logit", lambda fit: fit.residuals("working"), "inverse link"),
    ],
)
def test_what_has_no_meaning_is_refused(name, call, message):
    with pytest.raises(ArgumentError, match=message):
        call(case(name).fit)


def test_tails_with_no_variance_have_no_pearson_residuals_but_a_check():
    fit = glmer_vb("y ~ 1", {"y": np.random.default_rng(0).standard_t(1.3, 400)}, "student_t")
    with pytest.raises(ArgumentError, match="no variance"):
        fit.residuals("pearson")
    assert fit.check().loc["kurtosis", "observed"] == pytest.approx(3, abs=0.6)


def mended(fit, statistic):
    """The fit that the verdict's first call gives."""
    verdict = fit.check().loc[statistic, "verdict"]
    call = verdict.split("fit.update(")[1].split(")")[0]
    return fit.update(**dict(re.findall(r'(\w+)="([^"]*)"', call)))


def test_the_owls_zeros_are_flagged_and_the_named_call_mends_them(load):
    better = mended(glmer_vb(OWLS, load("owls"), "negative_binomial"), "zeros")
    assert "zi_(Intercept)" in better.posterior().index
    assert better.check().loc["zeros", "verdict"] == "ok"


@pytest.mark.parametrize(
    ("name", "wrong", "statistic"),
    [
        ("beta_binomial", "binomial", "dispersion"),
        ("truncated_negative_binomial", "truncated_poisson", "dispersion"),
        ("gamma", "lognormal", "skewness"),
        ("lognormal", "gamma", "skewness"),
    ],
)
def test_the_verdict_leads_to_the_true_family(name, wrong, statistic):
    fit = glmer_vb(f"{KINDS[name].response} ~ x + (1 | g)", KINDS[name].simulate(30, 30), wrong)
    assert mended(fit, statistic).family == name


def test_effects_that_differ_between_thresholds_are_found():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 600)
    y = OrdinalLaw("logit", 0 * x, np.array([[-1.0, 0, 1], [-2, 0, 2]])[x]).sample(rng)
    assert "differ" in glmer_vb("y ~ x", {"x": x, "y": y}, "ordinal").check().loc["parallel", "verdict"]


@pytest.mark.parametrize("name", JOINT)
def test_the_standardized_table_is_that_of_the_laws_means(name):
    own = case(name)
    rows, found = own.frame[own.frame.g == 3], own.fit.standardized().loc[3]
    total = np.mean if name == "ordinal_logit" else np.sum
    predicted, expected = (total(m, axis=0) for m in (own.law(rows, n=2000).mean(), own.averaged(rows)))
    ratios = predicted - expected if name == "ordinal_logit" else predicted / expected
    assert found["observed"] == pytest.approx(total(rows.y))
    assert found["expected"] == pytest.approx(np.median(expected), rel=0.01)
    assert_summarizes(found.rename({"mean": "fit"}).to_frame().T, ratios[None])


@pytest.mark.parametrize("name", ["zi_poisson", "gamma", "ordinal_logit", "varying_gaussian"])
def test_one_unit_in_twenty_lies_outside_the_funnel(name):
    frame = KINDS[name].simulate(600, 12)
    frame = frame[frame.groupby("g").cumcount() < 3 + frame.g % 10]
    fit = glmer_vb("y ~ x + (1 | g)", frame, **KINDS[name].arguments)
    assert np.mean(funnel_of(fit._state, 0).excess() > 1) == pytest.approx(0.05, abs=0.025)


def test_thresholds_labels_are_drawn_as_text(labelled):
    figure = labelled.plot("posterior")
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    assert "never|$seldom" in [ax.get_title("left") for ax in figure.axes]
    fitted, residuals = labelled.plot("residuals").axes[0].lines[0].get_data()
    assert 1 < fitted.min() < fitted.max() < 5 and residuals.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("interval", ["credible", "prediction"])
def test_many_rows_need_little_memory_and_leave_each_others_answers_alone(interval):
    own = case("hurdle_lognormal")
    rows, options = own.kind.simulate(30, 300), {"type": "response", "interval": interval}
    tracemalloc.start()
    table = own.fit.predict(rows, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6
    assert_allclose(own.fit.predict(rows.tail(3), **options), table.tail(3), rtol=1e-7)
