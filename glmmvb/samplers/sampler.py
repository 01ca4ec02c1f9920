"""What every sampler starts from, and what it gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb._lazy import cached_property
from glmmvb.findings import Finding, doubts, finding
from glmmvb.monitor import Monitor
from glmmvb.policy import Costs, Plan
from glmmvb.posterior.draws import Posterior
from glmmvb.samplers.costs import estimate_costs
from glmmvb.samplers.density import Density, Sampled
from glmmvb.samplers.newton import Expansion, climb, expand
from glmmvb.samplers.rule_choice import choose_rule
from glmmvb.variational.links import MissedLinks
from glmmvb.variational.state import Run, VariationalState


@dataclass(frozen=True)
class Effort:
    """What the user asks of the refinement."""

    seed: int
    draws: float
    """Effective ones."""
    plan: Plan
    threads: int = 1
    chains: bool = False
    """Whether to run the chains, whatever else would serve."""


@dataclass(frozen=True)
class Start:
    """A variational fit on its way to being refined."""

    run: Run
    state: VariationalState
    density: Density
    subsample: Density
    """A few of the clusters, on a rougher rule."""
    root: Floats
    """Of a rough covariance of theta."""
    offset: Floats | None
    """A guess at how far theta moves, from an earlier fit."""
    unit_rows: tuple[Ints, ...]
    effort: Effort
    monitor: Monitor
    links: MissedLinks | None = None
    rule_error: float = 0.0
    """Of the quadrature, in posterior SDs."""

    @property
    def plan(self) -> Plan:
        return self.effort.plan

    @cached_property
    def costs(self) -> Costs:
        return estimate_costs(self.density, self.effort.draws)

    @cached_property
    def expansion(self) -> Expansion:
        """The density to second order near the variational fit; for a model with no further factor."""
        theta = self.state.globals.theta
        if self.offset is not None:
            return expand(self.density, theta + self.offset, self.root, keep_units=True)
        # This pass only finds the way, as Newton's method never ends on it.
        rough = self.density.with_rule(self.subsample.integrand.rule)
        return replace(expand(rough, theta, self.root), rough=True)

    def with_rule_at(self, theta: Floats, root: Floats) -> Start:
        """With the quadrature rules that serve there."""
        rule, rough, error = choose_rule(self.subsample, self.state.globals, theta, root, self.plan)
        density, subsample = self.density.with_rule(rule), self.subsample.with_rule(rough)
        return replace(self, density=density, subsample=subsample, rule_error=error)

    def climb(self, here: Expansion, within: float, *, keep_units: bool = False) -> Expansion:
        return climb(self.density, self.root, self.monitor, here, keep_units=keep_units, within=within)

    def skew(self, cov: Floats, shift: Floats) -> float:
        """The largest shift of one of the user's coefficients or a variance parameter, in its SDs."""
        to_user, layout = np.eye(len(shift)), self.density.model.layout
        to_user[: layout.p, : layout.p] = layout.fixed.to_user
        return float(np.max(np.abs(to_user @ shift) / np.sqrt(np.sum(to_user @ cov * to_user, axis=1))))


@dataclass(frozen=True)
class Refinement:
    posterior: Posterior | None = None
    """None if the variational fit has to stand."""
    route: str = ""
    """In words that follow "refined by"."""
    log_evidence: float | None = None
    effective_draws: float | None = None
    pareto_k: float | None = None
    findings: tuple[Finding, ...] = ()
    density: Density | None = None
    """What the checks on units read."""
    sampled: Sampled | None = None
    """Joint draws of the globals, if the route makes them. The first of them are a fair sample."""
    condensed: Density | None = None
    """A quicker `density`, good for the clusters' marginal likelihoods alone."""
    r_hat: float | None = None
    divergences: int | None = None
    chain_work: float = 0.0
    rough: bool = False
    """Whether it has an error too slight for a doubt, which chains should mend if they are quick."""

    @property
    def in_doubt(self) -> bool:
        return self.posterior is None or bool(doubts(self.findings))


Sampler = Callable[[Start], Refinement]
FAILED = Refinement(findings=(finding("refinement_failed"),))
OUT_OF_TIME = Refinement(findings=(finding("no_time_to_refine"),))
