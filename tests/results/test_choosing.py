"""Posterior predictive checks, and the comparison of fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import glmmvb
from glmmvb import ArgumentError, DataError, GlmmvbWarning, Prior, compare, glmer_vb

H = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
OWLS = "SiblingNegotiation ~ FoodTreatment*SexParent + offset(log(BroodSize)) + (1 | Nest)"


@pytest.fixture(scope="module")
def owls(load):
    return {family: glmer_vb(OWLS, load("owls"), family) for family in ("poisson", "negative_binomial")}


def test_an_overdispersed_poisson_fit_is_sent_to_the_negative_binomial(owls, load):
    table = owls["poisson"].check()
    assert (table["p"] < 0.01).all()
    assert table["verdict"].str.contains("negative_binomial").all()
    assert table.loc["dispersion", "observed"] > 4 > 1.01 > table.loc["dispersion", "expected"] > 0.99
    assert table.loc["zeros", "observed"] == (load("owls").SiblingNegotiation == 0).sum()


def simulated(family, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.standard_normal(600), "g": np.arange(600) % 60})
    eta = (0.5 * frame.x + 0.7 * rng.standard_normal(60)[frame.g]).to_numpy()
    responses = {
        "poisson": rng.poisson(np.exp(eta)),
        "negative_binomial": rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
        "binomial": rng.binomial(5, special.expit(eta)),
    }
    return frame.assign(y=responses[family])


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_a_true_model_passes(family):
    response = "cbind(y, 5 - y)" if family == "binomial" else "y"
    table = glmer_vb(f"{response} ~ x + (1 | g)", simulated(family), family).check()
    assert table["verdict"].tolist() == ["ok", "ok"]


def test_underdispersion_is_told_apart():
    table = glmer_vb("y ~ x + (1 | g)", simulated("binomial"), "poisson").check()
    assert table.loc["dispersion", "verdict"].startswith("underdispersed")


def test_what_cannot_be_tested_says_so():
    frame = simulated("poisson")
    assert glmer_vb("y ~ x + (1 | g)", frame, "gaussian").check()["verdict"].str.startswith("no test").all()
    binary = glmer_vb("I(y > 0) ~ x + (1 | g)", frame, "binomial", weights=np.full(600, 3))
    assert binary.check()["verdict"].str.startswith("no test").all()


def test_the_negative_binomial_predicts_owls_best(owls):
    table = compare(*owls.values())
    assert [label.rsplit(" ", 1)[1] for label in table.index] == ["[negative_binomial]", "[poisson]"]
    assert table["elpd_diff"].tolist() == pytest.approx([0, table["elpd"].diff().iloc[1]])
    assert table["elpd_diff"].iloc[1] < -4 * table["se_diff"].iloc[1] < 0
    assert table["log_evidence"].iloc[1] == owls["poisson"].log_evidence


def test_elpd_agrees_with_refits(load):
    frame, prior = load("cbpp"), Prior(autoscale=False, df=1, scale=np.array([[0.2]]))
    nodes, weights = special.roots_hermitenorm(40)
    total = 0.0
    for herd, rows in frame.groupby("herd"):
        draws = glmer_vb(H, frame[frame.herd != herd], "binomial", prior=prior).draws(4000)
        fixed = np.array([draws["(Intercept)"] + draws.get(f"factor(period){k}", 0) for k in rows.period])
        chance = special.expit(fixed.T + nodes[:, None, None] * draws[["sd_(Intercept)|herd"]].to_numpy())
        likelihood = stats.binom.pmf(rows.incidence, rows["size"], chance).prod(axis=2)
        total += np.log(weights @ likelihood.mean(axis=1) / weights.sum())
    assert compare(glmer_vb(H, frame, "binomial", prior=prior))["elpd"].item() == pytest.approx(
        total, abs=0.3
    )


def test_other_responses_or_rows_are_refused(owls, load):
    frame = load("owls")
    with pytest.raises(DataError, match=r"different rows: 599.*598"):
        compare(owls["poisson"], glmer_vb(OWLS, frame.iloc[1:], "poisson"))
    with pytest.raises(DataError, match="different responses"):
        compare(owls["poisson"], glmer_vb("round(ArrivalTime) ~ SexParent + (1 | Nest)", frame, "poisson"))
    with pytest.raises(ArgumentError, match="at least one"):
        compare()


def test_a_fit_saved_without_its_data_is_compared(owls, tmp_path):
    owls["negative_binomial"].save(tmp_path / "fit.zip")
    table = compare(owls["poisson"], glmmvb.load(tmp_path / "fit.zip"))
    pd.testing.assert_frame_equal(table, compare(*owls.values()))


def test_the_default_is_the_coarsest_factor_that_the_fits_share(load):
    frame = load("penicillin")
    crossed = glmer_vb("diameter ~ (1 | plate) + (1 | sample)", frame, "gaussian")
    single = glmer_vb("diameter ~ (1 | plate)", frame, "gaussian")
    by_plate, by_sample = (compare(crossed, single, group=name)["elpd"] for name in ("plate", "sample"))
    assert compare(crossed, single)["elpd"].equals(by_plate)
    assert compare(crossed)["elpd"].iloc[0] == by_sample[crossed.formula]
    assert by_plate.index[0] == by_sample.index[0] == crossed.formula


def test_an_unrefined_fit_has_no_elpd(load):
    with pytest.warns(GlmmvbWarning, match="refined"):
        table = compare(glmer_vb(H, load("cbpp"), "binomial", method="ncvmp"))
    assert table.notna().iloc[0].tolist() == [False, False, False, True, False]


def test_fits_with_different_clusters_are_judged_on_those_of_the_first():
    frame = simulated("poisson")
    fits = [
        glmer_vb("y ~ x + (1 | g)", data, "poisson") for data in (frame, frame.assign(g=frame.index // 10))
    ]
    table = compare(*fits, names=["right", "wrong"])
    assert table.index[0] == "right" and table.notna().all(axis=None)
    assert table.loc["right", "elpd"] == compare(fits[0])["elpd"].iloc[0]
