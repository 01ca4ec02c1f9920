"""The global variational parameters, their updates and the lower bound."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Floats, padded
from glmmvb._lazy import cached_property
from glmmvb.covariances.base import TermCovariance
from glmmvb.model.model import Model
from glmmvb.model.parameters import FactorCovariance, TermMap
from glmmvb.variational.gaussian import GlobalGaussian, invert_positive
from glmmvb.variational.messages import NOTHING, CovProducts, EffectMoments, Information, Message, Sums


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
    def theta(self) -> Floats:
        return np.append(self.beta, self.hyper)

    @property
    def psi(self) -> Floats:
        return self.model.psi(self.hyper)

    @cached_property
    def covariances(self) -> list[FactorCovariance]:
        """Each factor's D = (E D^-1)^-1."""
        factors = range(len(self.model.layout.units))
        return [FactorCovariance(self.model.parameters, self.hyper, factor) for factor in factors]

    @cached_property
    def Lambdas(self) -> list[Floats]:
        return [covariance.Lambda for covariance in self.covariances]

    def each_term(self) -> Iterator[tuple[TermMap, TermCovariance, int]]:
        """With its D and its number of units."""
        for covariance, units in zip(self.covariances, self.model.layout.units):
            yield from ((term, at, units) for term, at in covariance.terms)

    @cached_property
    def bare_message(self) -> Message:
        """`message` without b's covariance, which is dear."""
        layout, gaussian = self.model.layout, self.gaussian
        p, width, Lambda = layout.p, layout.width, self.Lambdas[layout.lead]
        beta, beta_cov, b_on_beta = np.zeros(width), np.zeros((width, width)), np.zeros((len(self.b), width))
        beta[:p], beta_cov[:p, :p], b_on_beta[:, :p] = self.beta, gaussian.beta_cov, gaussian.b_on_beta
        return Message(layout, beta, beta_cov, Lambda, self.psi.copy(), self.b, b_on_beta, NOTHING)

    @cached_property
    def message(self) -> Message:
        return replace(self.bare_message, b_cov=self.gaussian.b_cov)

    @cached_property
    def further_moments(self) -> dict[int, EffectMoments]:
        moments, layout, gaussian = {}, self.model.layout, self.gaussian
        for factor, columns in layout.further_columns.items():
            squares = self.b[columns].T @ layout.parameters.across_units(factor, self.b[columns])
            if factor in layout.linked:
                cov = gaussian.summed_cov(factor)
                moments[factor] = EffectMoments(squares + cov, cov, CovProducts())
            else:
                moments[factor] = EffectMoments.of(squares, gaussian.unit_covs(factor))
        return moments

    def effect_moments(self, sums: Sums) -> dict[int, EffectMoments]:
        return {self.model.layout.lead: sums.moments, **self.further_moments}

    def gradient(self, sums: Sums) -> Floats:
        """The bound's slope in E gamma."""
        prior = np.zeros_like(self.b)
        for factor, columns in self.model.layout.further_columns.items():
            prior[columns] = (
                -self.model.parameters.across_units(factor, self.b[columns]) @ self.Lambdas[factor]
            )
        return sums.gradient + np.concatenate([self.model.beta_prior.gradient(self.beta), prior])

    @cached_property
    def _own_psi_derivatives(self) -> tuple[Floats, Floats]:
        return self.model.further_derivatives(self.psi[None])

    def psi_derivatives(self, sums: Sums) -> tuple[Floats, Floats]:
        """The bound's slope in psi, and its information, kept positive."""
        if not len(self.psi):
            return NOTHING, np.zeros((0, 0))
        by_rows = sums.psi_slope, sums.psi_bend
        slope, bend = (part + own[0] for part, own in zip(by_rows, self._own_psi_derivatives))
        values, vectors = np.linalg.eigh(-bend) if len(bend) > 1 else (-bend[0], np.ones((1, 1)))
        floors = np.maximum(0.5 * np.abs(slope @ vectors), 0.25)
        return slope, (vectors * np.maximum(values, floors)) @ vectors.T

    @cached_property
    def own_share(self) -> float:
        """The bound without the clusters' share and `bound_offset`, as a function of the globals."""
        model, layout, prior = self.model, self.model.layout, self.model.beta_prior
        share = model.constant + model.further_value(self.psi[None])[0] + prior.log_density(self.beta)
        share += 0.5 * (layout.p * math.log(2 * math.pi) + len(self.mean) - self.gaussian.log_precision)
        share -= 0.5 * np.vdot(prior.precision, self.gaussian.beta_cov)
        for factor, moments in self.further_moments.items():
            share -= 0.5 * np.vdot(self.Lambdas[factor], moments.second)
        share += 0.5 * model.parameters.related_log_precision
        for term, at, units in self.each_term():
            share += 0.5 * units * term.covariance.log_precision(at.coordinates)
            share += term.covariance.prior_share(at)
        return float(share)

    def bound_offset(self, sums: Sums) -> float:
        """What the spread of each q(D), and of a normal q(psi), adds to the bound."""
        offset = sum(term.covariance.spread_share(at, units) for term, at, units in self.each_term())
        log_determinant = invert_positive(self.psi_derivatives(sums)[1])[1]
        return offset + 0.5 * (len(self.psi) * math.log(2 * math.pi) - log_determinant)


def _moment_after(sums: Sums, change: Floats, beta_cov: Floats) -> Floats:
    """The clusters' sum of E u u', once beta's mean has moved by `change` and it has this covariance."""
    r, p, products = len(sums.moments.cov), len(change), sums.tuning_products
    width, cut = padded(p), r * padded(p)
    tuned = products[:cut, :cut].reshape(r, width, r, width)[:, :p, :, :p]
    cross = change @ products[:cut, cut:].reshape(r, width, r)[:, :p]
    carried = np.einsum("apbq,pq->ab", tuned, beta_cov + change[:, None] * change)
    return products[cut:, cut:] - cross - cross.T + carried + sums.moments.cov


def natural_step(
    globals_: Globals, sums: Sums, share: float, times: Callable[[Floats], Floats] | None = None
) -> Globals:
    """Step 3 of the paper's Algorithm 2 with a_t = `share`; with share 1, step 2 of Algorithm 1."""
    model, hyper, information = globals_.model, globals_.hyper.copy(), sums.information
    if share != 1:
        information = globals_.information * (1 - share) + information * share
    gaussian = GlobalGaussian(model, information, hyper, times, globals_.gaussian.b_on_beta)
    change = share * gaussian.solve(globals_.gradient(sums))
    seconds = {factor: moments.second for factor, moments in globals_.effect_moments(sums).items()}
    if not len(globals_.b):
        # As in the paper, D sees the new q(beta). With b that would take another pass.
        seconds[model.layout.lead] = _moment_after(sums, change, gaussian.beta_cov)
    for term, at, units in globals_.each_term():
        own = seconds[term.factor][term.columns, term.columns]
        hyper[term.coordinates] = term.covariance.update(at, own, units, share)
    slope, bend = globals_.psi_derivatives(sums)
    hyper[model.parameters.psi] += share * np.clip(invert_positive(bend)[0] @ slope, -1, 1)
    if len(globals_.b):
        gaussian = GlobalGaussian(model, information, hyper, times, gaussian.b_on_beta)
    return Globals(model, globals_.mean + change, hyper, information, gaussian)
