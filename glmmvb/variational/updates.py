"""The global variational parameters, their updates and the lower bound.

q(D) is IW(nu_q, S_q) with nu_q = nu + n. It is kept as the coordinates of S_q / nu_q, the inverse of E D^-1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import cached_property
from glmmvb.model.covariance import from_covariance
from glmmvb.model.model import Model, Shape
from glmmvb.model.priors import log_multigamma
from glmmvb.variational.gaussian import GlobalGaussian
from glmmvb.variational.messages import NOTHING, EffectMoments, Information, Message, Sums


@dataclass(frozen=True)
class Globals:
    model: Model
    mean: Floats
    """(p + G,): E gamma."""
    hyper: Floats
    information: Information
    gaussian: GlobalGaussian

    @staticmethod
    def of(
        model: Model,
        mean: Floats,
        hyper: Floats,
        information: Information,
        times: Callable[[Floats], Floats] | None = None,
        guess: Floats | None = None,
    ) -> Globals:
        return Globals(
            model, mean, hyper, information, GlobalGaussian(model, information, hyper, times, guess)
        )

    @property
    def beta(self) -> Floats:
        return self.mean[: self.model.layout.p]

    @property
    def b(self) -> Floats:
        return self.mean[self.model.layout.p :]

    @property
    def psi(self) -> float:
        return float(self.model.psi(self.hyper))

    @cached_property
    def shapes(self) -> list[Shape]:
        """Each factor's D = (E D^-1)^-1."""
        return [Shape(self.model, self.hyper, factor) for factor in range(len(self.model.layout.widths))]

    @cached_property
    def Lambdas(self) -> list[Floats]:
        return [shape.Lambda for shape in self.shapes]

    @cached_property
    def bare_message(self) -> Message:
        """`message` without b's covariance, which is dear."""
        layout, gaussian = self.model.layout, self.gaussian
        p, width = layout.p, layout.width
        beta, beta_cov, coupling = np.zeros(width), np.zeros((width, width)), np.zeros((len(self.b), width))
        beta[:p], beta_cov[:p, :p], coupling[:, :p] = self.beta, gaussian.beta_cov, gaussian.coupling
        return Message(layout, beta, beta_cov, self.Lambdas[layout.lead], self.psi, self.b, coupling, NOTHING)

    @cached_property
    def message(self) -> Message:
        return replace(self.bare_message, b_cov=self.gaussian.b_cov)

    @cached_property
    def further_moments(self) -> dict[int, EffectMoments]:
        spreads = {}
        for factor, columns in self.model.layout.further_columns.items():
            effects, covs = self.b[columns], self.gaussian.unit_covs(factor)
            spreads[factor] = EffectMoments.of(effects.T @ effects + covs.sum(axis=0), covs)
        return spreads

    def spreads(self, sums: Sums) -> dict[int, EffectMoments]:
        return {self.model.layout.lead: sums.spread, **self.further_moments}

    def gradient(self, sums: Sums) -> Floats:
        """The bound's slope in E gamma."""
        prior = np.zeros_like(self.b)
        for factor, columns in self.model.layout.further_columns.items():
            prior[columns] = -self.b[columns] @ self.Lambdas[factor]
        return sums.gradient + np.concatenate([self.model.beta_prior.gradient(self.beta), prior])

    @cached_property
    def dispersion_terms(self) -> Floats:
        return self.model.dispersion_terms(self.psi)[:, 0]

    def psi_derivatives(self, sums: Sums) -> tuple[float, float]:
        """The bound's slope in psi, and its information, kept positive."""
        slope, bend = sums.psi_terms + self.dispersion_terms[1:]
        return float(slope), float(max(-bend, 0.5 * abs(slope), 0.25))

    @cached_property
    def own_share(self) -> float:
        """The bound without the clusters' share and `bound_offset`, as a function of the globals."""
        model, layout, prior = self.model, self.model.layout, self.model.beta_prior
        share = model.constant + self.dispersion_terms[0] + prior.log_density(self.beta)
        share += 0.5 * (layout.p * math.log(2 * math.pi) + len(self.mean) - self.gaussian.log_precision)
        share -= 0.5 * np.vdot(prior.precision, self.gaussian.beta_cov)
        for factor, spread in self.further_moments.items():
            share -= 0.5 * np.vdot(self.Lambdas[factor], spread.moment)
        for t, term in enumerate(layout.terms):
            log_precision, Lambda = model.log_precision(self.hyper, t), self.Lambdas[term.factor]
            share += 0.5 * layout.units[term.factor] * log_precision
            share += model.covariance_priors[t].log_kernel(Lambda[term.columns, term.columns], log_precision)
        return float(share)

    def bound_offset(self, sums: Sums) -> float:
        """What the spread of q(D), and of a normal q(psi), adds to the bound."""
        offset = 0.0
        for t, term in enumerate(self.model.layout.terms):
            df = posterior_df(self.model, t)
            offset += log_multigamma(df / 2, term.size) + 0.5 * df * term.size * (1 - math.log(df / 2))
        if self.model.dispersion_prior is not None:
            offset += 0.5 * math.log(2 * math.pi / self.psi_derivatives(sums)[1])
        return offset


def posterior_df(model: Model, term: int) -> float:
    """nu_q."""
    return model.covariance_priors[term].df + model.layout.units[model.layout.terms[term].factor]


def _moment_after(sums: Sums, change: Floats, beta_cov: Floats) -> Floats:
    """The clusters' sum of E u u', once beta's mean has moved by `change` and it has this covariance."""
    r, p = len(sums.spread.cov), len(change)
    products, width = sums.tuning_products, len(sums.tuning_products) // r - 1
    tuned = products[:-r, :-r].reshape(r, width, r, width)[:, :p, :, :p]
    cross = change @ products[:-r, -r:].reshape(r, width, r)[:, :p]
    carried = np.einsum("apbq,pq->ab", tuned, beta_cov + change[:, None] * change)
    return products[-r:, -r:] - cross - cross.T + carried + sums.spread.cov


def natural_step(
    globals_: Globals, sums: Sums, share: float, times: Callable[[Floats], Floats] | None = None
) -> Globals:
    """Step 3 of the paper's Algorithm 2 with a_t = `share`; with share 1, step 2 of Algorithm 1."""
    model, layout = globals_.model, globals_.model.layout
    information = (
        sums.information if share == 1 else globals_.information * (1 - share) + sums.information * share
    )
    gaussian = GlobalGaussian(model, information, globals_.hyper, times, globals_.gaussian.coupling)
    change = share * gaussian.solve(globals_.gradient(sums))
    moments = {factor: spread.moment for factor, spread in globals_.spreads(sums).items()}
    if layout.blocks is None:
        moments[layout.lead] = _moment_after(sums, change, gaussian.beta_cov)
    hyper = globals_.hyper.copy()
    for t, term in enumerate(layout.terms):
        own = term.columns, term.columns
        root, scale = globals_.shapes[term.factor].root[own], model.covariance_priors[t].scale
        goal = (scale(globals_.Lambdas[term.factor][own]) + moments[term.factor][own]) / posterior_df(
            model, t
        )
        hyper[layout.coordinates[t]] = from_covariance((1 - share) * root @ root.T + share * goal)
    if model.dispersion_prior is not None:
        slope, bend = globals_.psi_derivatives(sums)
        hyper[-1] += share * np.clip(slope / bend, -1, 1)
    if layout.blocks is not None:
        gaussian = GlobalGaussian(model, information, hyper, times, gaussian.coupling)
    return Globals(model, globals_.mean + change, hyper, information, gaussian)
