"""What fitting hands to the results: the posterior, the record of the run, and the checks on units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from glmmvb._arrays import Bools, Floats, Ints
from glmmvb.findings import Finding
from glmmvb.posterior.draws import Posterior


@dataclass(frozen=True)
class Conflicts:
    """Conflict statistics of some units, each (units,); NaN where a unit has no weight."""

    z: Floats
    """With one effect, the signed score, positive above the rest. Else the normal quantile of 1 - p/2."""
    p: Floats
    """Two-sided."""
    too_small: Bools | None = None
    """Which units have just one or two 0/1 responses, if any may."""


@dataclass(frozen=True)
class SamplerDraws:
    """Weighted joint draws of the globals, of which the first are a fair sample."""

    theta: Floats
    log_weights: Floats
    effects: dict[int, Floats]
    """For each further factor, (S, units with weight, r)."""


class RowUnits(NamedTuple):
    """Any division of a design's rows."""

    name: str
    weighted: Ints
    """The rows that have weight."""
    codes: Ints
    """Each row's unit."""
    factors: list[Ints]
    """Each row's level of each of the fit's own factors."""


class UnitChecks(Protocol):
    """The checks that need the data. Factors are numbered by first appearance in the formula."""

    @property
    def draws(self) -> SamplerDraws | None:
        """Those that they work from, if the posterior's own do not serve."""

    def refusal(self, factor: int) -> str | None:
        """Why `simulated` cannot serve this factor, or None if it can."""

    def simulated(self, factor: int, codes: Ints, *, leave_out: bool) -> Conflicts:
        """Conflicts of those levels by `cv` (leave_out) or `full`."""

    def has_densities(self, factor: int) -> bool:
        """Whether `leave_one_out` can."""

    def leave_one_out(self, factor: int) -> Floats:
        """(levels,) log p(y_i | y without i); 0 for a level with no weight."""

    def leave_rows_out(self, units: RowUnits) -> Floats:
        """The same for any units."""


@dataclass(frozen=True)
class Outcome:
    """A finished fit, in arrays."""

    posterior: Posterior
    variational: Posterior
    """The plain variational fit, without unit effects if `posterior` is refined."""
    algorithm: str
    """As the summary's first line names it: "NCVMP, refined by importance sampling"."""
    refined: bool
    converged: bool
    lower_bound: float
    log_evidence: float | None
    effective_draws: float | None
    pareto_k: float | None
    trace: tuple[tuple[str, float, float], ...]
    """A sweep's algorithm, lower bound and seconds since the start."""
    nobs: int
    """Rows with positive weight."""
    unit_rows: tuple[Ints, ...]
    """For each factor, (levels,) counts of those rows."""
    messages: tuple[Conflicts, ...]
    """For each factor, every level's conflict by `message`."""
    findings: tuple[Finding, ...]
    """The notes and doubts on the prior, the convergence and the approximation."""
    checks: UnitChecks | None
    """None once the data is out of reach."""
    r_hat: float | None = None
    divergences: float | None = None
    """With `r_hat`, of Markov chains."""
