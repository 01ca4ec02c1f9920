"""Reading a fit: its tables, its attributes, and its life in a user's program."""

import copy
import inspect
import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_series_equal
from results.example_fits import ODD_NAMES, E, data_of, example, fresh, quietly

import glmmvb
from glmmvb import ArgumentError, Control, Fit
from glmmvb.results import plots, tables
from glmmvb.results.averages import estimates
from glmmvb.results.effects import anova, emmeans, hypotheses, shares
from glmmvb.results.prediction import checking, predict, residuals, simulation
from glmmvb.results.units import ranks


@pytest.mark.parametrize(
    ("name", "nuts"),
    [("slopes", "epilepsy_2"), ("sleep", "sleepstudy"), ("cbpp", "cbpp"), ("crossed", "penicillin")],
)
def test_each_row_has_the_name_and_value_that_nuts_gives_it(name, nuts, reference):
    expected = pd.DataFrame(reference(f"{nuts}_half_t")["parameters"]).T
    # The older files list the rows in lme4's order.
    expected, found = expected.loc[list(reference(nuts)["parameters"])], example(name).posterior()
    assert list(found.columns) == ["mean", "sd", "lower", "upper"]
    assert list(found.index) == list(expected.index)
    assert ((found["mean"] - expected["mean"]).abs() < 0.2 * expected["sd"]).all()


def test_the_small_tables_are_parts_of_the_posterior():
    fit = example("slopes")
    whole, fixed = fit.posterior(0.8), fit.fixef()
    assert_series_equal(fixed, whole["mean"].iloc[:6], check_names=False)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.vcov())), whole["sd"].iloc[:6])
    assert list(fit.vcov().index) == list(fit.vcov().columns) == list(fixed.index)
    assert_frame_equal(fit.confint(0.8), whole[["lower", "upper"]])
    assert (fit.confint()["lower"] < whole["lower"]).all()


def test_the_variational_fit_is_kept_and_is_too_sure():
    fit = example("slopes")
    plain, refined = fit.posterior(variational=True), fit.posterior()
    assert plain.loc["sd_Visit|id", "sd"] < 0.7 * refined.loc["sd_Visit|id", "sd"]
    assert_frame_equal(example("plain").posterior(), example("plain").posterior(variational=True))


def test_draws_agree_with_the_tables():
    fit = example("slopes")
    draws, posterior = fit.draws(20_000, effects=True), fit.posterior()
    assert list(draws.columns[: len(posterior)]) == list(posterior.index) == list(fit.draws(3).columns)
    assert ((draws.mean() - posterior["mean"]).abs() / posterior["sd"]).max() < 0.05
    np.testing.assert_allclose(draws[posterior.index].std(), posterior["sd"], rtol=0.05)
    first, second, correlation = (draws[name] for name in posterior.index[-3:])
    between = (first * second * correlation).mean()
    expected = [[(first**2).mean(), between], [between, (second**2).mean()]]
    np.testing.assert_allclose(fit.varcorr()["id"], expected, rtol=0.02, atol=0.002)
    long = fit.ranef_table()
    effects = draws[[f"{term}|id[{unit}]" for term, unit in zip(long["term"], long["unit"])]]
    assert np.abs((effects.mean().to_numpy() - long["mean"]) / long["sd"]).max() < 0.06
    np.testing.assert_allclose(effects.std(), long["sd"], rtol=0.08)


def test_draws_are_seeded_and_leave_numpy_alone():
    fit, before = example("E"), np.random.get_state()[1].copy()  # noqa: NPY002
    assert_frame_equal(fit.draws(50), fit.draws(50, seed=0))
    assert not fit.draws(50).equals(fit.draws(50, seed=1))
    assert_frame_equal(fit.draws(50), fit.draws(50, effects=True).iloc[:, :5])
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


def test_coef_is_near_lme4s():
    coef = example("sleep").coef()["Subject"]
    assert list(coef.columns) == ["(Intercept)", "Days"]
    np.testing.assert_allclose(coef.loc[[308, 309], "(Intercept)"], [253.66, 211.01], atol=4)
    np.testing.assert_allclose(coef.loc[[308, 309], "Days"], [19.67, 1.85], atol=0.7)


def test_a_slope_with_no_fixed_part_comes_first_in_coef():
    fit = example("independent")
    coef, ranef, fixef = fit.coef()["id"], fit.ranef()["id"], fit.fixef()
    assert list(coef.columns) == ["Visit", "(Intercept)", "Base"]
    assert_series_equal(coef["Visit"], ranef["Visit"])
    assert_series_equal(coef["(Intercept)"], ranef["(Intercept)"] + fixef["(Intercept)"])
    assert (coef["Base"] == fixef["Base"]).all()


def test_independent_terms_have_no_correlation():
    fit = example("independent")
    assert list(fit.posterior().index[2:]) == ["sd_(Intercept)|id", "sd_Visit|id"]
    assert fit.varcorr()["id"].loc["Visit", "(Intercept)"] == 0 < fit.varcorr()["id"].loc["Visit", "Visit"]


def test_units_keep_their_labels_and_types():
    assert example("E").ranef()["id"].index.tolist() == list(range(1, 60))
    assert example("E").ranef_table()["unit"].dtype == np.int64
    assert set(example("owls").ranef()["Nest"].index) == set(data_of("owls")["Nest"])
    frame = data_of("crossed").assign(plate=lambda d: pd.factorize(d["plate"])[0])
    long = quietly("diameter ~ (1 | plate) + (1 | sample)", frame, "gaussian").ranef_table()
    assert list(long.columns) == ["group", "unit", "term", "mean", "sd", "lower", "upper"]
    assert long["unit"].tolist() == [*range(24), *"ABCDEF"]


def test_a_column_called_sigma_does_not_hide_the_residual_sd():
    fit = quietly("Reaction ~ sigma + (1 | Subject)", data_of("sleep").eval("sigma = Days"), "gaussian")
    means = fit.posterior()["mean"]
    assert means["sigma"] == pytest.approx(10.47, abs=0.2)
    assert means["sigma.1"] == pytest.approx(31, abs=1)


@given(st.lists(st.sampled_from(["a", "a.1", "a.2", "a.1.1", "b"])))
def test_unique_names_keep_each_first_use(names):
    found = tables.unique_names(names)
    assert len(set(found)) == len(names)
    assert all(found[names.index(name)] == name for name in names)


def test_attributes():
    fit = example("E")
    assert (fit.nobs, fit.ngroups, fit.converged) == (236, {"id": 59}, True)
    assert (fit.formula, fit.family, fit.link) == (E, "poisson", "log")
    assert fit.lower_bound < fit.log_evidence < fit.lower_bound + 10
    assert fit.effective_draws > 100 and fit.pareto_k < 0.7
    assert list(fit.trace.columns) == ["algorithm", "lower_bound", "seconds"]
    assert fit.trace["seconds"].is_monotonic_increasing
    assert fit.trace["lower_bound"].iloc[-1] == pytest.approx(fit.lower_bound, abs=0.01)
    assert example("plain").log_evidence is example("plain").pareto_k is None
    assert example("crossed").ngroups == {"plate": 24, "sample": 6}


def test_case_12_odd_names_give_the_same_fit():
    odd, usual = example("odd names"), example("E")
    np.testing.assert_allclose(odd.posterior(), usual.posterior(), atol=1e-9)
    assert all(name in str(odd.summary()) for name in ODD_NAMES.values())
    np.testing.assert_allclose(odd.predict(data_of("odd names")), usual.predict(data_of("E")), atol=1e-9)


def test_changing_a_table_does_not_change_the_fit():
    fit = fresh("E")

    def read():
        by_group = [call()["id"] for call in (fit.ranef, fit.coef, fit.varcorr)]
        return [fit.posterior(), fit.fixef(), fit.vcov(), fit.conflict(), fit.ranef_table(), *by_group]

    before = copy.deepcopy(read())
    for table in read():
        table.iloc[0] = table.iloc[-1] if len(table) > 1 else 0.0
        table.index.name = "changed"
    assert all(a.equals(b) and a.index.name == b.index.name for a, b in zip(before, read()))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.posterior(95), "between 0 and 1"),
        (lambda fit: fit.confint("95%"), "between 0 and 1"),
        (lambda fit: fit.ranef_table(float("nan")), "between 0 and 1"),
        (lambda fit: fit.draws(0), "n must be"),
        (lambda fit: fit.draws(10, seed=-1), "seed must be"),
        (lambda fit: fit.update(famly="poisson"), "no argument 'famly'"),
        (lambda fit: glmmvb.summary("fit"), "not a str"),
        (lambda fit: glmmvb.compare(fit, 3), "not a int"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(ArgumentError, match=words):
        call(example("E"))


def test_update_matches_a_new_fit():
    updated = example("E").update(". ~ . + Age - Trt")
    direct = glmmvb.glmer_vb("y ~ Base + Visit + Age + (1 | id)", data_of("E"), "poisson")
    gap = (updated.posterior()["mean"] - direct.posterior()["mean"]) / direct.posterior()["sd"]
    assert gap.abs().max(skipna=False) < 0.05
    assert example("E").update(data=data_of("E").iloc[:200]).nobs == 200
    assert example("plain").update(". ~ . - Trt").log_evidence is None
    assert example("plain").update(control=Control()).log_evidence is not None


def test_update_drops_the_link_with_its_family():
    frame = data_of("E").eval("high = y > 4")
    probit = quietly(
        "high ~ Base + (1 | id)", frame, "binomial", link="probit", control=Control(refine=False)
    )
    assert probit.update(". ~ . + Trt").link == "probit"
    assert probit.update("y ~ .", family="poisson").link == "log"


@pytest.mark.parametrize(
    "function",
    [
        *(predict.predict, predict.fitted, residuals.residuals, simulation.predict_draws),
        *(simulation.simulate, hypotheses.hypothesis, anova.anova, shares.icc, emmeans.emmeans),
        *(ranks.ranks, checking.check, plots.plot, shares.r2, emmeans.emtrends),
        *(estimates.average_predictions, estimates.average_effects),
    ],
)
def test_methods_pass_on_every_argument(function, monkeypatch):
    method = getattr(Fit, function.__name__)
    inner, outer = (list(inspect.signature(f).parameters.values())[1:] for f in (function, method))
    pooled = {p.name: p.default for p in inner if p.name == "copies"}
    inner = [p for p in inner if p.name not in pooled]
    assert [(p.name, p.kind, p.default) for p in inner] == [(p.name, p.kind, p.default) for p in outer]
    bind = inspect.signature(function).bind
    monkeypatch.setattr(
        inspect.getmodule(function), function.__name__, lambda *a, **k: bind(*a, **k).arguments
    )
    given = {p.name: object() for p in outer}
    assert method(example("E"), **given) == {"state": example("E")._state, **given, **pooled}


def test_a_fit_passes_to_another_process():
    script = (
        "import pickle, sys; fit = pickle.load(sys.stdin.buffer);"
        "pickle.dump((fit, str(fit.summary()), fit.fitted()), sys.stdout.buffer)"
    )
    fit = fresh("E")
    run = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(fit), capture_output=True, check=True
    )
    back, summary, fitted = pickle.loads(run.stdout)  # noqa: S301
    assert summary == str(fit.summary())
    assert_series_equal(fitted, fit.fitted())
    assert_frame_equal(back.conflict(method="full"), fit.conflict(method="full"))


def test_threads_read_what_one_would():
    readers = [
        lambda fit: str(fit.summary()),
        lambda fit: fit.conflict(method="cv").round(9).to_csv(),
        lambda fit: fit.conflict("greater").round(9).to_csv(),
        lambda fit: fit.predict(interval="credible").to_csv(),
        lambda fit: fit.draws(100, effects=True).to_csv(),
        lambda fit: copy.deepcopy(fit).posterior().to_csv(),
    ]
    shared = fresh("E")
    with ThreadPoolExecutor(12) as pool:
        together = list(pool.map(lambda read: read(shared), readers * 2))
    assert together == [read(example("E")) for read in readers] * 2


def test_to_arviz():
    fit = example("slopes")
    posterior, draws = fit.to_arviz(500, effects=True).posterior, fit.draws(500, effects=True)
    assert list(posterior.data_vars) == [*fit.posterior().index, "effects|id"]
    assert posterior["Base:Trt"].dims == ("chain", "draw")
    np.testing.assert_array_equal(posterior["Base:Trt"][0], draws["Base:Trt"])
    chosen = posterior["effects|id"].sel({"id": 25, "term|id": "Visit"})
    np.testing.assert_array_equal(chosen[0], draws["Visit|id[25]"])


def test_to_arviz_takes_names_that_xarray_would_not():
    frame = data_of("E").rename(columns={"Trt": "draw", "Age": "chain"})
    fit = quietly("y ~ draw + chain + I(Base/2) + id + (1 | id)", frame, "poisson")
    posterior = fit.to_arviz(200, effects=True).posterior
    assert list(posterior.data_vars)[:5] == ["(Intercept)", "draw.1", "chain.1", "I(Base÷2)", "id"]
    np.testing.assert_array_equal(posterior["draw.1"][0], fit.draws(200)["draw"])


def test_public_names():
    assert all(getattr(glmmvb, name).__doc__ for name in glmmvb.__all__)
    assert [name for name in dir(glmmvb) if not name.startswith("_")] == sorted(glmmvb.__all__)
    assert all(getattr(Fit, name).__doc__ for name in dir(Fit) if not name.startswith("_"))
    script = "import sys, glmmvb; sys.exit(any(m in sys.modules for m in ('llvmlite', 'scipy', 'pandas')))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize(
    "terms", ["(1 + Visit | id)", "(1 | id) + (1 | period)", "ar1(0 + factor(week) | ward)"]
)
def test_draws_of_the_effects_need_little_more_memory_than_they_fill(terms):
    data = data_of("slopes").assign(ward=np.arange(236) // 8, week=np.arange(236) % 8)
    state = (fit := quietly(f"y ~ Base + {terms}", data, "poisson"))._state
    sample, wanted = state.posterior.sample(3001, 5), []
    for factor in range(len(state.groups)):
        effects = sample.effects(factor, np.arange(len(state.units(factor))))
        wanted.append(effects.transpose(2, 1, 0).reshape(3001, -1))
    tracemalloc.start()
    try:
        found = fit.draws(3001, seed=5, effects=True).to_numpy()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * found.nbytes
    np.testing.assert_allclose(found, np.hstack([sample.table, *wanted]), rtol=0, atol=1e-12)
