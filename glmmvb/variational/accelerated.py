"""Algorithm 1's fixed point in few sweeps: Newton and scoring steps, mixed by Anderson's method.

With one factor the mixing is over x = (E beta, h). With several it is over h alone, and gamma follows each
new h by a Newton step, as the effects of the further factors depend strongly on their own D.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.model.parameters import block_diagonal
from glmmvb.monitor import Monitor
from glmmvb.variational.gaussian import GlobalGaussian, invert_positive
from glmmvb.variational.messages import Sums
from glmmvb.variational.ncvmp import safe_step
from glmmvb.variational.scoring import score, scoring_step, variational_length
from glmmvb.variational.state import Run, VariationalState
from glmmvb.variational.updates import Globals

_WINDOW, _FOLLOWS, _ATTEMPTS, _SHORTEST = 5, 4, 3, 0.1
_PATIENCE = 15
_RIDGES = 1 + 1e-4 * 4.0 ** np.arange(_WINDOW)[::-1]
_STRAIGHT = 0.4
"""Over a longer move in h than this, the steps change too unevenly for a secant to help."""

Secants = tuple[tuple[Floats, Floats], ...]
"""Recent changes in x, each with the change that it made in the plain step."""


@dataclass(frozen=True)
class Goal:
    """When to stop."""

    distance: float = 0.01
    """From the limit, in the variational posterior's SDs."""
    tol: float | None = None
    """If set, the bound's relative change decides instead."""
    watched: Floats | None = None
    """(k, p): if set, the only combinations of beta that need to settle."""


class Arrival(NamedTuple):
    state: VariationalState
    converged: bool
    secants: Secants = ()


@dataclass(frozen=True)
class _Proposal:
    """A point x and its plain step. For several factors x has no beta."""

    x: Floats
    step: Floats
    precision: Floats
    """About that of x's posterior."""
    gaussian: GlobalGaussian
    beta_step: Floats


def _beta_response(state: VariationalState, change: Floats) -> Floats:
    """How much beta's gradient changes with a `change` in D.

    With rare events, for one, the intercept must fall as the variance grows.
    """
    sums, Lambda, r = state.sums, state.globals.Lambdas[0], max(len(change), 1)
    # A cluster's spread follows D only until its own data limits it.
    reliability = 1 - np.vdot(sums.moments.cov, Lambda) / (r * state.globals.model.layout.clusters)
    growth = max(np.vdot(change, Lambda) / r, -0.9)
    return np.einsum("ab,abp->p", change, sums.beta_response) / (1 + reliability * growth)


class _Together:
    """Leaps in x = (E beta, h)."""

    @staticmethod
    def propose(state: VariationalState) -> _Proposal:
        globals_, sums, covariance = state.globals, state.sums, state.globals.covariances[0]
        gradient, information = score(globals_, sums)
        gaussian = GlobalGaussian(globals_.model, sums.information, globals_.hyper)
        beta_step = gaussian.beta_part(globals_.gradient(sums))
        gradient[covariance.places] += np.einsum(
            "kab,ab->k", covariance.tangents, sums.beta_response @ beta_step
        )
        step, changes = scoring_step(globals_, invert_positive(information)[0] @ gradient)
        beta_step = beta_step + gaussian.beta_part(_beta_response(state, changes[0]))
        x, step = np.concatenate([globals_.mean, globals_.hyper]), np.concatenate([beta_step, step])
        if not np.isfinite(step).all():
            raise np.linalg.LinAlgError
        return _Proposal(x, step, block_diagonal([gaussian.beta_precision, information]), gaussian, beta_step)

    @staticmethod
    def leap(run: Run, state: VariationalState, proposal: _Proposal, step: Floats) -> VariationalState:
        model, p, x = state.globals.model, state.globals.model.layout.p, proposal.x + step
        return run.at(Globals.of(model, x[:p], x[p:], state.sums.information), state.states)


def scored_step(globals_: Globals, sums: Sums, share: float) -> Globals:
    """That `share` of the plain step, for one factor."""
    proposal, p = _Together.propose(VariationalState(globals_, None, sums)), globals_.model.layout.p
    x, information = (
        proposal.x + share * proposal.step,
        globals_.information * (1 - share) + sums.information * share,
    )
    return Globals.of(globals_.model, x[:p], x[p:], information)


class _Following:
    """Leaps in x = h, which gamma follows."""

    @staticmethod
    def propose(state: VariationalState) -> _Proposal:
        globals_, (gradient, information) = state.globals, score(state.globals, state.sums)
        step = scoring_step(globals_, invert_positive(information)[0] @ gradient)[0]
        beta_step = globals_.gaussian.beta_part(globals_.gradient(state.sums))
        return _Proposal(globals_.hyper, step, information, globals_.gaussian, beta_step)

    @staticmethod
    def leap(run: Run, state: VariationalState, proposal: _Proposal, step: Floats) -> VariationalState:
        # h is judged by its gradient, which means little while beta is further off than h was.
        allowed = 0.1 * step @ proposal.precision @ step + 0.01
        for _ in range(_FOLLOWS):
            state = run.follow(state, proposal.x + step)
            gaussian = state.globals.gaussian
            left = gaussian.beta_part(state.globals.gradient(state.sums))
            if not left @ gaussian.beta_precision @ left > allowed:
                break
        return state


def _leaps(state: VariationalState) -> type[_Together | _Following]:
    return _Following if len(state.globals.b) else _Together


def _hyper_move(change: Floats, k: int) -> float:
    """The largest part in h, the last k, of a change in x."""
    return float(np.abs(change[len(change) - k :]).max(initial=0))


def _anderson(proposal: _Proposal, secants: Secants, k: int) -> Floats:
    """The step to the mixture of the recent points whose own step would be least. h is the last k of x."""
    secants = secants[-len(proposal.x) :]
    if not secants:
        return proposal.step
    moves, responses = map(np.array, zip(*secants))
    weighted = responses @ proposal.precision
    products = weighted @ responses.T
    # The older a secant, the further away it was taken, and the less it is trusted.
    products.flat[:: len(moves) + 1] *= _RIDGES[-len(moves) :]
    shares = invert_positive(products)[0] @ (weighted @ proposal.step)
    leap = -shares @ (moves + responses)
    if not np.isfinite(leap).all():
        return proposal.step
    return proposal.step + leap / max(1.0, _hyper_move(leap, k))


def _distance(state: VariationalState, proposal: _Proposal, step: Floats, goal: Goal) -> float:
    """The length of a step in x."""
    k, gaussian = len(state.globals.hyper), proposal.gaussian
    beta, hyper = step[: len(step) - k], step[len(step) - k :]
    beta = beta if len(beta) else proposal.beta_step
    if goal.watched is None:
        squares = beta @ gaussian.beta_precision @ beta
    else:
        variances = np.sum(goal.watched @ gaussian.beta_cov * goal.watched, axis=1)
        squares = np.sum((goal.watched @ beta) ** 2 / variances)
    return float(np.sqrt(squares + variational_length(state.globals, state.sums, hyper)))


def _arrived(state: VariationalState, proposal: _Proposal, step: Floats, gain: float, goal: Goal) -> bool:
    if goal.tol is not None:
        return abs(gain) <= max(goal.tol, 1e-15) * abs(state.bound)
    if gain > max(100 * goal.distance**2, 10 * goal.distance, state.slack):
        return False
    return all(_distance(state, proposal, change, goal) < goal.distance for change in (step, proposal.step))


def _climbed(run: Run, state: VariationalState, reached: VariationalState) -> bool:
    # Penalized quasi-likelihood climbs no objective exactly, so only a clear drop counts there.
    slack = state.slack + (0.02 * abs(state.sums.after) + 1) * run.scheme.at_mean
    return reached.objective >= state.objective - slack


def _search(
    run: Run, state: VariationalState, proposal: _Proposal, step: Floats, length: float, monitor: Monitor
) -> tuple[VariationalState | None, float]:
    """That `length` of the step, or failing that ever less of the plain one; and the length taken."""
    for attempt in range(_ATTEMPTS):
        if monitor.spent:
            break
        with contextlib.suppress(np.linalg.LinAlgError):
            reached = _leaps(state).leap(run, state, proposal, length * (proposal.step if attempt else step))
            if _climbed(run, state, reached):
                return reached, length
        length *= 0.35 if attempt or step is proposal.step else 0.7
    return None, _SHORTEST


def accelerate(
    run: Run, state: VariationalState, monitor: Monitor, goal: Goal, secants: Secants = ()
) -> Arrival:
    """Sweep from `state` until `goal` is met. Where no leap climbs, the paper's step is damped instead."""
    last: _Proposal | None = None
    gain, length, share, pause, k = np.inf, 1.0, 1.0, 0, len(state.globals.hyper)
    gains, left = [np.inf] * _PATIENCE, np.inf
    while True:
        reached = None
        with contextlib.suppress(np.linalg.LinAlgError), monitor.enforced():
            proposal = _leaps(state).propose(state)
            if last is not None and _hyper_move(proposal.x - last.x, k) < _STRAIGHT:
                secants = (*secants, (proposal.x - last.x, proposal.step - last.step))[-_WINDOW:]
            last, step = proposal, _anderson(proposal, secants, k)
            left = proposal.step @ proposal.precision @ proposal.step
            if _arrived(state, proposal, step, gain, goal):
                return Arrival(state, True, secants)
            if pause == 0:
                reached, length = _search(run, state, proposal, step, min(1.0, 3 * length), monitor)
        if reached is None:
            fallback = None
            with contextlib.suppress(np.linalg.LinAlgError), monitor.enforced():
                if not monitor.spent:
                    fallback = safe_step(run, run.informed(state), min(1.0, 2 * share))
            if fallback is None:
                return Arrival(state, False)
            # A damped step means that the covariances overshoot, and no leap can mend that.
            (reached, share), last, secants = fallback, None, ()
            pause = pause - 1 if pause else 3 * (share < 1)
        gain, state = reached.objective - state.objective, reached
        monitor.record("ncvmp", state.bound)
        gains = [*gains[1:], gain]
        # A coefficient that only the prior holds back can creep for hundreds of sweeps to no purpose.
        if goal.tol is None and sum(gains) < goal.distance * (0.01 if goal.watched is None else 10):
            return Arrival(state, goal.watched is not None or bool(left < 0.1))
