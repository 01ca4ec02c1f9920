"""The paper's Algorithm 1: nonconjugate variational message passing."""

from __future__ import annotations

import numpy as np

from glmmvb.monitor import Monitor
from glmmvb.variational.state import Run, VariationalState

_SMALLEST_SHARE = 1e-12
_INEXACT, _SHORT = 0.1, 1e-4


def safe_step(run: Run, state: VariationalState, share: float = 1.0) -> tuple[VariationalState, float] | None:
    """The global update, halved until the bound does not drop, and the share taken. None if none will do."""
    floor, remeasured = state.objective, False
    while share > _SMALLEST_SHARE:
        try:
            if share < 0.2 and not remeasured:
                # The locals' steps are not exact, so even standing still can lose more than the slack.
                remeasured = True
                still = run.plain_step(state, _SMALLEST_SHARE).objective
                floor = still if floor - _INEXACT < still < floor else floor
            reached = run.plain_step(state, share)
        except np.linalg.LinAlgError:
            pass
        else:
            # A step too short to matter gets no such allowance, or a stalled fit would creep for ever.
            if reached.objective >= (floor if share > _SHORT else state.objective) - state.slack:
                return reached, share
        share *= 0.5 if share > 0.1 else 0.2
    return None


def ncvmp(run: Run, state: VariationalState, monitor: Monitor, tol: float) -> tuple[VariationalState, bool]:
    """Cycle from `state` until the bound's relative change is under `tol`. Says whether it got there."""
    last, share = state.bound_before, 1.0
    while not monitor.spent:
        step = None
        with monitor.enforced():
            step = safe_step(run, state, min(1.0, 2 * share))
        if step is None:
            break
        state, share = step
        # A cycle ends with the global update, whose bound the next local pass finds on its way in.
        bound = state.bound_before
        monitor.record("ncvmp", bound)
        if abs(bound - last) <= max(tol * share, 1e-15) * abs(bound):
            return state, True
        last = bound
    return state, False
