"""The log posterior of the globals, with each cluster's effects integrated out by quadrature."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints, batch_inverse, slices
from glmmvb.families.continuous import Gaussian
from glmmvb.kernels import quadrature
from glmmvb.kernels.matrices import size_tag
from glmmvb.kernels.rows import MEAN, VALUE
from glmmvb.model.model import Model
from glmmvb.model.parameters import Parameters
from glmmvb.model.shards import CondensedShard, Shard
from glmmvb.model.source import Additive, Source, States
from glmmvb.montecarlo.weighted import effective_size, normalized, pareto_k
from glmmvb.posterior.draws import GlobalDraws
from glmmvb.samplers.rules import exact_rule
from glmmvb.variational.clusters import Locals
from glmmvb.variational.reduction import reduced
from glmmvb.variational.subsample import thin
from glmmvb.variational.sweep import load_rows

# One call of the kernel takes about this many rows times nodes times draws, which keeps Ctrl-C prompt.
_CALL = 2e7


@dataclass(frozen=True)
class Draws:
    """S values of the globals."""

    gamma: Floats
    """(S, p + G)"""
    hyper: Floats
    """(S, k)"""

    @staticmethod
    def of(theta: Floats, p: int) -> Draws:
        """Where there is no b."""
        return Draws(theta[:, :p], theta[:, p:])

    def theta(self, p: int) -> Floats:
        return np.hstack([self.gamma[:, :p], self.hyper])

    def table(self, parameters: Parameters) -> Floats:
        """The figures that a fit reports."""
        return GlobalDraws(self.theta(parameters.p), parameters).table

    def __len__(self) -> int:
        return len(self.gamma)

    def __getitem__(self, index: Ints | slice) -> Draws:
        return Draws(self.gamma[index], self.hyper[index])

    def __add__(self, other: Draws) -> Draws:
        return Draws(np.vstack([self.gamma, other.gamma]), np.vstack([self.hyper, other.hyper]))


@dataclass(frozen=True)
class Sampled:
    draws: Draws
    log_weights: Floats

    @staticmethod
    def evenly_weighted(theta: Floats, p: int) -> Sampled:
        return Sampled(Draws.of(theta, p), np.zeros(len(theta)))

    def __getitem__(self, index: Ints | slice) -> Sampled:
        return Sampled(self.draws[index], self.log_weights[index])

    @property
    def weights(self) -> Floats:
        return normalized(self.log_weights)

    @property
    def effective(self) -> float:
        return effective_size(self.weights) if np.isfinite(self.log_weights).any() else 0.0

    @property
    def pareto_k(self) -> float:
        return pareto_k(self.log_weights)

    @property
    def heavy_tailed(self) -> bool:
        """A tail's shape does not matter while even its largest weight is slight."""
        return bool(self.pareto_k > 0.7 and self.weights.max() > 0.005)


@dataclass(frozen=True)
class Integrand:
    """The model, the rule, and the psi under which the locals' quadratic approximations were made."""

    model: Model
    rule: Floats
    psi: Floats

    def curvature_scale(self, hyper: Floats) -> Floats:
        return self.model.curvature_scale(hyper, self.psi)

    def rule_for(self, detail: int) -> Floats:
        """Normal effects need only a rule of the right degree. The curvature always needs degree 5."""
        layout = self.model.layout
        if detail == quadrature.CURVATURE:
            return max(self.rule, exact_rule(layout.r, 5), key=np.size)
        return exact_rule(layout.r, 3 if detail else 1) if layout.normal_effects else self.rule

    def chunks(self, shard: Shard, count: int) -> list[slice]:
        cells = shard.rows * self.rule_for(quadrature.SLOPES).size / 2
        return slices(count, int(min(_CALL / cells, 2e5 / shard.rows)))


@dataclass(frozen=True)
class Integrals:
    """The kernel's outputs, as far as its level of detail fills them in."""

    values: Floats
    """(S, clusters): log p(y_i | theta), without the family's constant and normalizer."""
    mean: Floats
    """(S, clusters, r)"""
    cov: Floats
    third: Floats
    row_means: Floats
    """(S, terms - 1, rows): of a row function's terms from g on."""
    score_cov: Floats
    slopes: Floats

    @property
    def moment(self) -> Floats:
        """(S, r, r) sums of E u u'."""
        mean = np.ascontiguousarray(self.mean)
        return np.einsum("snab->sab", self.cov) + mean.transpose(0, 2, 1) @ mean


def _without_effects(shard: Shard, model: Model, draws: Draws, detail: int) -> Integrals:
    """With nothing to integrate, the lanes take eight rows at once rather than eight nodes."""
    layout, S, n = model.layout, len(draws), shard.rows
    loops, work = layout.family.loops, load_rows(shard, layout.family, MEAN, shard.offset)
    terms = np.empty((S, loops.terms if detail >= quadrature.SLOPES else 1, n))
    psis = model.row_psi(shard.further, draws.hyper)
    for own, eta, psi in zip(terms, shard.base_means(draws.gamma, layout.p), psis):
        work[MEAN, :n] = eta
        loops.evaluate(work, n, psi, at_mean=True)
        own[:] = work[VALUE : VALUE + len(own), :n]
        own[2:3] = loops.true_curvature(work[:, :n])
    none, d = np.empty((S, n, 0)), layout.p + layout.parameters.hyper_count
    scores = np.zeros((d, d)), np.empty((n, 0, d))
    return Integrals(terms[:, 0], none, np.empty((S, n, 0, 0)), none, terms[:, 1:], *scores)


def integrate(
    shard: Shard, locals_: Locals, integrand: Integrand, draws: Draws, detail: int, scoring: Any = None
) -> Integrals:
    """`scoring` is V, A, each coordinate's Lambda dD Lambda and psi's Jacobian, for the CURVATURE."""
    model, layout = integrand.model, integrand.model.layout
    S, n, r, p = len(draws), shard.clusters, layout.r, layout.p
    if not r:
        return _without_effects(shard, model, draws, detail)
    condensed = isinstance(shard, CondensedShard)
    rule = exact_rule(r, 3 if detail else 1) if condensed else integrand.rule_for(detail)
    d = (p + layout.parameters.hyper_count) * (detail == quadrature.CURVATURE)
    values, moments = np.empty((S, n)), np.empty((S, n * (detail >= quadrature.MOMENTS), r, r + 2))
    loops, psis = layout.family.loops, model.row_psi(shard.further, draws.hyper)
    if condensed and not layout.family.quadratic:
        # Its rows have residuals of SD 1.
        loops, psis = Gaussian().loops, np.zeros((S, 1, 1))
    row_means = np.empty((S, layout.family.loops.terms - 1, shard.rows * (detail >= quadrature.SLOPES)))
    score_cov, slopes = np.zeros((d, d)), np.empty((n, r, d))
    rows = shard.starts, shard.y, shard.size, shard.Z, locals_.f, locals_.natural_mean, locals_.site
    Lambdas = model.parameters.precision(draws.hyper, layout.lead)
    globals_ = shard.base_means(draws.gamma, p), Lambdas, psis, integrand.curvature_scale(draws.hyper)
    scoring = scoring or (np.empty((0, 0)), np.empty((0, r, 0)), np.empty((0, r, r)), np.empty((0, 0, 0)))
    outputs = values, moments, row_means, *scoring, p, score_cov, slopes
    likelihood, nodes = (rule, loops.at_batch, loops.terms, detail), S * rule.shape[1]
    for batches in shard.runs(
        nodes * (layout.family.effort + (r + d) / 20), (nodes * (r + d) ** 2 + S * r**3) / 20
    ):
        quadrature.integrate(size_tag(r), batches, *rows, *globals_, *likelihood, *outputs)
    values += 0.5 * model.parameters.log_precision(draws.hyper, layout.lead)[:, None]
    if isinstance(shard, CondensedShard):
        values += shard.totals[:, 0]
    parts = moments[..., r], moments[..., :r], moments[..., r + 1]
    return Integrals(values, *parts, row_means, score_cov, slopes)


def cluster_values(shard: Shard, locals_: Locals, integrand: Integrand, draws: Draws) -> Floats:
    """`Integrals.values`, for any number of draws."""
    chunks = integrand.chunks(shard, len(draws))
    return np.vstack(
        [integrate(shard, locals_, integrand, draws[at], quadrature.VALUES).values for at in chunks]
    )


def shard_value(shard: Shard, locals_: Locals, integrand: Integrand, draws: Draws) -> Floats:
    """(S,) sums over the clusters."""
    shard, locals_ = reduced(shard, locals_, integrand.model.layout)
    chunks = integrand.chunks(shard, len(draws))
    return np.concatenate([cluster_values(shard, locals_, integrand, draws[at]).sum(axis=1) for at in chunks])


@dataclass(frozen=True)
class Slopes(Additive):
    """The likelihood's value and what its gradient needs, with a leading axis of draws."""

    value: Floats
    gamma: Floats
    moment: Floats
    psi: Floats


def gamma_gradient(shard: Shard, locals_: Locals, p: int, g: Floats, shrinkage: Floats) -> Floats:
    """(S, p + G): (X, W)'g, for the rows' mean slopes g (S, rows) and each cluster's Lambda E u.

    In exact arithmetic Z'g equals the latter. Moving their difference back into the effects keeps the
    quadrature's error from being multiplied by the cluster's information.
    """
    slack = shard.per_cluster(g.T[:, :, None] * shard.Z[:, None, :]) - shrinkage.transpose(1, 0, 2)
    moves = shard.per_row(slack @ batch_inverse(locals_.precision))
    settled = g.T - np.einsum("nsa,na->ns", moves, shard.Z * locals_.f[:, None])
    return shard.times_columns(settled.T, p)


def shard_slopes(shard: Shard, locals_: Locals, integrand: Integrand, draws: Draws) -> Slopes:
    model, layout, parts = integrand.model, integrand.model.layout, []
    shard, locals_ = reduced(shard, locals_, layout)
    for at in integrand.chunks(shard, len(draws)):
        found = integrate(shard, locals_, integrand, draws[at], quadrature.SLOPES)
        shrinkage = found.mean @ model.parameters.precision(draws.hyper[at], layout.lead)
        gamma = gamma_gradient(shard, locals_, layout.p, found.row_means[:, 0], shrinkage)
        lines = found.row_means[:, 2 : 2 + layout.family.loops.further]
        psi = model.parameters.row_predictors.slopes(shard.further, model.psi(draws.hyper[at]), lines)
        parts.append((found.values.sum(axis=1), gamma, found.moment, psi))
    return Slopes(*map(np.concatenate, zip(*parts)))


def _effects_and_pulls(model: Model, draws: Draws, factor: int) -> tuple[Floats, Floats]:
    """(S, units, r) each: a further factor's effects, and those times their prior precision."""
    effects = draws.gamma.take(model.layout.p + model.layout.further_columns[factor], axis=1)
    across = model.parameters.across_units(factor, effects.swapaxes(0, 1)).swapaxes(0, 1)
    return effects, across @ model.parameters.precision(draws.hyper, factor)


def log_prior(model: Model, draws: Draws) -> Floats:
    """(S,): the log prior of the globals, with the likelihood's constant and normalizer."""
    layout, p = model.layout, model.layout.p
    value = model.beta_prior.log_density(draws.gamma[:, :p])
    value += model.parameters.log_covariance_prior(draws.hyper)
    value += model.constant + model.further_value(model.psi(draws.hyper))
    for factor in layout.further_columns:
        effects, pulls = _effects_and_pulls(model, draws, factor)
        value -= 0.5 * np.sum(pulls * effects + np.log(2 * np.pi), axis=(1, 2))
        value += 0.5 * layout.units[factor] * model.parameters.log_precision(draws.hyper, factor)
    return value + 0.5 * model.parameters.related_log_precision


def prior_gradient(model: Model, draws: Draws) -> Floats:
    """(S, p + G): its slope in gamma."""
    layout, p = model.layout, model.layout.p
    gradient = np.empty_like(draws.gamma)
    gradient[:, :p] = model.beta_prior.gradient(draws.gamma[:, :p])
    for factor, columns in layout.further_columns.items():
        gradient[:, p + columns] = -_effects_and_pulls(model, draws, factor)[1]
    return gradient


@dataclass(frozen=True)
class Density:
    """The posterior of the globals, given all the shards. The states are `Locals` with their rows kept."""

    source: Source
    states: States
    integrand: Integrand
    rows: int | None = None
    """How many the source holds, if it is condensed."""
    weight: float = 1.0
    """How many of the model's clusters each of the source's stands for, if it is `thinned`."""

    @property
    def model(self) -> Model:
        return self.integrand.model

    @property
    def work(self) -> float:
        """The cost of one draw, in evaluations of a row at a node."""
        layout = self.model.layout
        cells = (self.rows or self.model.rows) + layout.r**2 * layout.clusters
        # With no effects there are no nodes, and a row takes as long as two.
        nodes = self.integrand.rule_for(quadrature.VALUES).shape[1] if layout.r else 2
        return cells * nodes * (0.9 + layout.r / 10) + (self.rows or self.model.rows) * layout.p / 50

    @property
    def effort(self) -> float:
        """The same, with a dear row function counted as several."""
        return self.work * self.model.layout.family.effort

    def with_rule(self, rule: Floats) -> Density:
        return replace(self, integrand=replace(self.integrand, rule=rule))

    def thinned(self) -> Density:
        """On about 500 clusters or 6,000 rows, and at least 60 clusters."""
        n, rows = self.model.layout.clusters, self.model.rows
        found = thin(self.source, self.states, n, rows, max(min(500 / n, 6000 / rows), 60 / n))
        return Density(found.source, found.states, self.integrand, weight=found.weight)

    def read(self, function: Any, *arguments: Any) -> Any:
        return self.source.read(function, self.states, self.integrand, *arguments)

    def log_density(self, draws: Draws) -> Floats:
        """(S,) values of log p(y, globals); minus infinity where a draw overflows."""
        runs = slices(len(draws), int(30 * _CALL / self.work * len(self.source) ** 0.5))
        values = np.concatenate([self.read(shard_value, draws[at]) for at in runs])
        return finite_or_lowest(values + log_prior(self.model, draws))


def finite_or_lowest(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, -np.inf)
