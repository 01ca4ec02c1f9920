"""Every family under every further formula that it takes: its row function and its distribution."""

import contextlib
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.differences import derivative
from oracles.families import KINDS, THRESHOLDS, Law, OrdinalLaw
from scipy import special, stats

from glmmvb import ArgumentError
from glmmvb.families import FAMILIES, find_family
from glmmvb.families.further import OPEN_END
from glmmvb.families.log_gamma import log_rising, stirling_error
from glmmvb.families.proportions import BetaBinomial
from glmmvb.kernels import rows
from glmmvb.kernels.rowwise import further_terms


def with_categories(family):
    return family.with_categories(list("12345"), np.arange(1, 6), np.ones(5)) if family.ordered else family


def variants():
    for family, parts in itertools.product(FAMILIES, ((), ("zi",), ("disp",), ("zi", "disp"))):
        # The oracle's binomial has the logit link alone.
        with contextlib.suppress(ArgumentError):
            if family.name != "binomial" or family.link.name == "logit":
                yield with_categories(find_family(family, None, parts))


VARIANTS = list({(family.name, family.key): family for family in variants()}.values())
each_variant = pytest.mark.parametrize("family", VARIANTS, ids=lambda family: f"{family.name}-{family.key}")
FURTHER = {"nu": 3.5, "extra_zero": 0.3, "thresholds": np.array(THRESHOLDS)}
TRIALS = 40.0


class Rows:
    """Each of some responses at each of the `etas`."""

    def __init__(self, family, etas, dispersion=1.7):
        responses = [0.0, 1, 2, 7, 40] if family.discrete else [1e-4, 0.3, 0.999]
        if family.ordered:
            responses = [1.0, 2, 3, 4, 5]
        elif family.support.for_zero:
            responses = [0.0] * family.support.zero_too + [y for y in responses if y]
        self.family, (self.y, self.eta) = family, np.array(list(itertools.product(responses, etas))).T
        self.size = np.full(len(self.y), TRIALS if family.has_trials else 1.0)
        self.further = {each.name: FURTHER.get(each.name, dispersion) for each in family.further}
        self.dispersion, links = dispersion, {"nu": np.log(2.5), "extra_zero": special.logit(0.3)}
        self.psi = np.array([links.get(name, np.log(dispersion)) + 0 * self.y for name in self.further])
        if family.ordered:
            ends, places = np.array([-OPEN_END, *THRESHOLDS, OPEN_END]), self.y.astype(int)
            self.psi = np.array([ends[places - 1], ends[places]])

    def terms(self, eta=0.0, psi=0.0):
        """On NumPy arrays, after those moves."""
        moved = self.psi.reshape(-1, len(self.y)) + np.reshape(psi, (-1, 1))
        with np.errstate(all="ignore"):
            found = self.family.row_function.point(
                self.family.working(self.y), self.size, self.eta + eta, tuple(moved)
            )
        return np.array(np.broadcast_arrays(*found))

    def log_density(self):
        family, y = self.family, self.family.working(self.y)
        psi = np.log(np.diff(THRESHOLDS))[None] if family.ordered else self.psi.reshape(-1, len(y)).T[:1]
        tallies = (family.tally(*row) for row in zip(y[:, None], self.size[:, None]))
        return (
            self.terms()[0] + family.constants(y, self.size) + [family.normalizer(t, psi)[0] for t in tallies]
        )

    @property
    def law(self):
        if self.family.ordered:
            return OrdinalLaw(self.family.link.name, self.eta)
        zero = self.further.get("extra_zero", 0.0)
        return Law(
            self.family.name, self.eta, trials=int(TRIALS), dispersion=self.dispersion, nu=3.5, zero=zero
        )

    @property
    def at(self):
        return self.family.link.mean(self.eta), self.size, self.further


def test_the_variants_are_all_there():
    names = {family.name for family in FAMILIES}
    assert {family.name for family in VARIANTS} == names
    inflated = {family.name for family in VARIANTS if "extra_zero" in Rows(family, [0]).further}
    assert inflated == names - {"gaussian", "student_t", "ordinal"}


@each_variant
@pytest.mark.parametrize("dispersion", [0.05, 1.7, 3000])
def test_the_density_is_scipys_far_into_the_tails(family, dispersion):
    case = Rows(family, [-30, -18, -9, -3, -0.4, 0, 1.1, 4, 9, 18, 30], dispersion)
    wanted = case.law.log_density(case.y)
    # SciPy's chances underflow, and those of its counts lose their digits as a probability nears 1.
    sound = np.isfinite(wanted) & (np.abs(case.eta) < (10 if family.discrete and not family.ordered else 99))
    assert sound.mean() > 0.55
    assert_allclose(case.log_density()[sound], wanted[sound], rtol=2e-7, atol=2e-7)


@each_variant
@pytest.mark.parametrize("dispersion", [0.05, 1.7, 3000])
def test_every_derivative_matches_finite_differences(family, dispersion):
    case = Rows(family, [-120, -45, -18, -9, -3, -0.4, 0.05, 1.1, 4, 9, 18, 45, 120], dispersion)
    terms, m = case.terms(), len(case.psi)
    assert np.isfinite(terms).all()
    slopes, bends = further_terms(terms[3:], m)
    gradient = np.vstack([terms[1:2], slopes])
    cross = terms[len(terms) - m :]
    hessian = np.concatenate([np.vstack([-terms[2:3], cross])[None], np.hstack([cross[:, None], bends])])
    floor = 1e-6 + 1e-9 * (np.abs(terms[0]) + dispersion * (1 + np.abs(case.eta)))
    for k, move in enumerate(np.eye(1 + m)):
        change = derivative(lambda t, move=move: case.terms(t * move[0], t * move[1:] if m else 0), 0.0, 2e-4)
        wanted = np.vstack([change[:2], change[3 : 3 + m]])
        found = np.vstack([gradient[k], hessian[k]])
        assert (np.abs(found - wanted) <= 2e-5 * np.abs(wanted) + floor).all()


@pytest.mark.parametrize("name", ["truncated_poisson", "truncated_negative_binomial"])
def test_a_truncated_count_with_no_rate_is_1(name):
    case = Rows(find_family(name), [-40, -300])
    assert_allclose(case.log_density()[case.y == 1], 0, atol=1e-12)
    assert_allclose(case.terms()[1], case.y - 1, atol=1e-12)
    assert_allclose(case.family.expected(*case.at), 1)
    assert (case.family.sample(np.random.default_rng(0), *case.at) == 1).all()


def test_log_gamma_keeps_its_digits_at_any_shape():
    log_a = np.linspace(-400, 60, 231)
    for count in (0, 1, 2, 30, 1000):
        wanted = np.log(np.exp(log_a)[:, None] + np.arange(count)).sum(axis=1)
        assert_allclose(log_rising(log_a, float(count)), wanted, rtol=1e-12, atol=1e-12)
    a = np.exp(log_a := np.linspace(-400, 4, 203))
    wanted = special.gammaln(a) - (a - 0.5) * log_a + a - 0.5 * np.log(2 * np.pi)
    assert_allclose(stirling_error(log_a), wanted, atol=1e-12)


def compiled(case, variance=None):
    family, n = case.family, len(case.y)
    work = family.loops.work_array(n)
    work[:4, :n] = np.broadcast_arrays(family.working(case.y), case.size, case.eta, variance or 0.0)
    psi = case.psi.reshape(-1, n).T
    family.loops.evaluate(work, n, psi if family.by_row else psi[0], at_mean=variance is None)
    assert (work[rows.F, :n] >= 0).all()
    work[rows.F, :n] = family.loops.true_curvature(work[:, :n])
    return work[rows.VALUE : rows.VALUE + family.loops.terms, :n]


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_the_compiled_loops_give_the_same_and_its_expectation(kind):
    family = with_categories(find_family(kind.family, kind.link, ["zi"] * kind.zi + ["disp"] * kind.disp))
    case = Rows(family, np.linspace(-25, 25, 21))
    assert_allclose(
        compiled(case), case.terms(), rtol=1e-7, atol=1e-9 * (1 + np.abs(case.terms()[0]).max() ** 0.25)
    )
    assert not np.isnan(compiled(Rows(family, [-1e6, -800, 800, 1e6]), 1.0)[:3]).any()
    case, scores = Rows(family, [-4, -1, 0.3, 2]), np.linspace(-8, 8, 81)
    for sd in (0.03, 0.3, 1.0):
        wanted = np.average([case.terms(sd * score) for score in scores], 0, stats.norm.pdf(scores))
        assert_allclose(compiled(case, sd**2)[:3], wanted[:3], rtol=1e-4, atol=1e-4)


@each_variant
def test_the_distribution_is_scipys(family):
    case = Rows(family, [-2, -0.5, 0.3, 1.5], 0.8 if family.has_unit else 2.5)
    assert_allclose(family.expected(*case.at), case.law.mean(), rtol=1e-9)
    for y in (case.y - 1, case.y, case.y + 2):
        assert_allclose(family.cdf(y, *case.at), case.law.cdf(y), atol=1e-9)
    draws = family.sample(np.random.default_rng(1), np.tile(case.at[0], (8000, 1)), *case.at[1:])
    assert_allclose((draws <= case.y).mean(axis=0), case.law.cdf(case.y), atol=0.022)
    if not family.has_unit:
        assert np.median(draws.var(axis=0) / family.variance(*case.at)) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("phi", [0.3, 20, 3000, 1e7])
def test_a_beta_binomials_tail_on_both_sides_of_the_longest_sum(phi):
    y, n = np.array([0, 50, 99, 100, 101, 300, 499, 700, 899, 900, 999.0]), 1000
    for mean in (0.02, 0.1, 0.5, 0.9):
        wanted = stats.betabinom.cdf(y, n, mean * phi, (1 - mean) * phi)
        assert_allclose(BetaBinomial().cdf(y, np.array(mean), np.array(n), {"phi": phi}), wanted, atol=2e-6)


def test_the_ordinal_normalizer_has_its_derivatives():
    family, psi = with_categories(find_family("ordinal")), np.array([[-3.0, 0.2, 1.5]])
    tally = family.tally(np.array([0, 1, 1, 3, 4.0]), np.array([1, 2, 0.5, 1, 1]))
    (slopes,), (bends,) = family.normalizer_derivatives(tally, psi)
    for k, move in enumerate(np.eye(3)):
        assert derivative(
            lambda t, move=move: family.normalizer(tally, psi + t * move), 0.0
        ) == pytest.approx(slopes[k])
        wanted = derivative(lambda t, move=move: family.normalizer_slopes(tally, psi + t * move)[0], 0.0)
        assert_allclose(bends[k], wanted, atol=1e-8)
