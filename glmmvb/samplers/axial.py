"""The posterior of the variance parameters where the further factors have too many effects to sample.

The `Profile`'s gradient a step along each axis gives its curvature and, where an SD is loosely known, that
SD's whole margin. The margins are joined by the correlations at the centre, which is sound while the
posterior does not bend. The route measures that, and says so where it does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.findings import finding
from glmmvb.model.model import Model
from glmmvb.montecarlo.noise import exact_normals
from glmmvb.posterior.draws import Posterior
from glmmvb.samplers import margins
from glmmvb.samplers.margins import VarianceCurve
from glmmvb.samplers.profile import Point, Profile
from glmmvb.samplers.propagation import share_left
from glmmvb.samplers.sampler import FAILED, OUT_OF_TIME, Refinement, Start
from glmmvb.samplers.variational import cluster_batches, with_units
from glmmvb.variational.scoring import score
from glmmvb.variational.state import VariationalState
from glmmvb.variational.updates import Globals

_STEP = 1.5
"""In posterior SDs."""
_TWO_SIDED = 0.08
"""A coordinate whose step is shorter than this is too well known to be skewed."""
_WITHIN_TERM = 1.5
"""Against Markov chains, a covariance matrix's error is about so many times its loosest coordinate's SD."""


def _gaussian_bias(globals_: Globals) -> float:
    """About how many posterior SDs a further factor's SD is too low, when its effects are taken as normal.

    Let v be the posterior variance that a unit's effects give eta, a trace on whitened columns, and w the
    share of their prior variance that the data remove. A normal misses their tails, for which single factors
    show 0.05 v^2 sqrt(units). It also misses their skew, whose square is w^2 v for counts. The bound loses a
    twelfth of that, which grows with the log SD at the rate 6 (1 - w).
    """
    layout, biases = globals_.model.layout, [0.0]
    family, lopsided = layout.family, 1.0
    if family.link.symmetric:
        lopsided = (
            float(1 - 2 * family.link.mean(layout.fixed.centre @ layout.fixed.to_user @ globals_.beta)) ** 2
        )
    for factor in () if layout.quadratic or layout.propagated else layout.further_columns:
        covs, Lambda = globals_.gaussian.unit_covs(factor, given_beta=True), globals_.Lambdas[factor]
        v = np.minimum(np.einsum("naa->n", covs), 1.3)
        w = np.clip(1 - np.einsum("nab,ab->n", covs, Lambda) / len(Lambda), 1e-9, 1)
        skew = 0.5 * lopsided * (w**2 * v) @ (1 - w) / np.sqrt(2 * w @ w)
        biases.append(max(0.05 * float(v @ v) / np.sqrt(len(v)), skew))
    return float(max(biases))


def _convexity(state: VariationalState) -> float:
    """In posterior SDs, about how far short the coefficients' 95% limits fall by the working curvature."""
    excess, total = state.sums.excess
    return float(excess / total) if excess else 0.0


def _bend(model: Model, hyper: Floats, cov: Floats) -> float:
    """About the error, in posterior SDs, of joining the margins of h by their correlations.

    The posterior bends where a loosely known coordinate is correlated with another, and always among those of
    one covariance matrix, whose correlations mean less as an SD falls. A dispersion is taken as normal.
    """
    sd = np.sqrt(np.diag(cov))
    loose, ties = np.minimum(sd / model.parameters.scales(hyper), 0.5), np.abs(cov / sd / sd[:, None])
    for term in model.layout.terms:
        ties[term.coordinates, term.coordinates] = _WITHIN_TERM
    unshaped = 0.0 if model.layout.quadratic else model.psi(loose).max(initial=0)
    return float(max(np.max(np.tril(ties, -1) * np.maximum.outer(loose, loose)), unshaped))


@dataclass(frozen=True)
class _Axis:
    """The profile a step up one coordinate of h, and a step down or else at the centre."""

    up: Point
    down: Point
    moves: Floats
    """To those two."""
    curve: VarianceCurve | None
    """The likelihood, if this is the log of a loosely known SD."""
    bend: float
    """The second derivative at the centre."""

    def felt(self, moves: Floats) -> Floats:
        return moves if self.curve is None else self.curve.felt(moves)

    def stretched(self, moves: Floats) -> Floats:
        """What beta's spread is linear in: the SD itself."""
        return moves if self.curve is None else np.expm1(moves)

    def slope(self, name: str) -> Floats:
        """Of that field of `Point`, in the `felt` move."""
        return (getattr(self.up, name) - getattr(self.down, name)) / -np.diff(self.felt(self.moves))[0]


def _prior_along(globals_: Globals, axis: int, moves: Floats) -> Floats:
    hyper = globals_.hyper + moves[:, None] * np.eye(len(globals_.hyper))[axis]
    return globals_.model.parameters.log_covariance_prior(hyper)


def _walk(profile: Profile, axis: int, step: float, scale: float, units: float) -> _Axis:
    """`units` bounds the degrees of freedom of a log SD, and is 0 for any other coordinate."""
    globals_, centre = profile.state.globals, profile.centre
    move, both = step * np.eye(len(globals_.hyper))[axis], step > _TWO_SIDED * scale
    up, down = profile.at(globals_.hyper + move), profile.at(globals_.hyper - move) if both else centre
    moves = np.array([step, -step * both])
    if not (both and units):
        # A log SD's curvature falls off upwards, by this much over the step.
        bend = (up.gradient[axis] - down.gradient[axis]) / (moves[0] - moves[1]) * (1 + step * bool(units))
        return _Axis(up, down, moves, None, bend)
    three, nudges = np.append(moves, 0.0), np.array([-1e-3, 0.0, 1e-3])
    below, middle, above = (_prior_along(globals_, axis, three + nudge) for nudge in nudges)
    slopes = np.array([point.gradient[axis] for point in (up, down, centre)]) - (above - below) / 2e-3
    curve = VarianceCurve.through(three, slopes, units)
    return _Axis(up, down, moves, curve, curve.curvature + (above - 2 * middle + below)[2] / 1e-6)


def _measure(profile: Profile, fisher: Floats) -> tuple[list[_Axis], Floats, bool] | None:
    """The axes, the covariance of h, and whether the profile is concave. None if the time runs out."""
    globals_, model = profile.state.globals, profile.state.globals.model
    scales, axes = model.parameters.scales(globals_.hyper), []
    counts = (
        units * term.covariance.log_sds * term.size / term.covariance.log_sds.sum()
        for term in model.layout.terms
        for units in [model.layout.units[term.factor]]
    )
    units = model.parameters.join(counts, np.full(len(globals_.psi), model.rows * model.layout.quadratic))
    for axis, step in enumerate(np.minimum(_STEP / np.sqrt(np.diag(fisher)), scales)):
        if profile.monitor.out_of_time:
            return None
        axes.append(_walk(profile, axis, step, scales[axis], units[axis]))
    hessian = np.array([axis.slope("gradient") for axis in axes])
    np.fill_diagonal(hessian, [axis.bend for axis in axes])
    root = np.linalg.cholesky(np.linalg.inv(fisher))
    values, vectors = np.linalg.eigh(-root.T @ (hessian + hessian.T) @ root / 2)
    root = root @ vectors / np.sqrt(np.maximum(values, 0.02))
    return axes, root @ root.T, bool(values[0] > 0.02)


def _draw_moves(profile: Profile, axes: list[_Axis], cov: Floats, normals: Floats) -> tuple[Floats, float]:
    """Draws of h less the centre's, and the log evidence."""
    gradient, sd = profile.centre.gradient, np.sqrt(np.diag(cov))
    shift, spread = cov @ gradient, normals @ np.linalg.cholesky(cov).T
    moves, volume = shift + spread, 0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + gradient @ shift)
    followed = np.zeros_like(moves)
    for k, axis in enumerate(axes):
        if axis.curve is not None:
            grid = np.append(margins.grid(sd[k]), 0.0)
            alone = axis.curve.value(grid) + _prior_along(profile.state.globals, k, grid)
            # Integrating the others out gives the margin the slope and curvature of the joint normal's.
            felt, tilt = np.minimum(axis.felt(grid), 3 * sd[k]), shift[k] / sd[k] ** 2
            margin = alone - alone[-1] + (tilt - gradient[k]) * felt - (axis.bend + sd[k] ** -2) * felt**2 / 2
            moves[:, k], mass = margins.quantiles(grid[:-1], margin[:-1], spread[:, k] / sd[k])
            # The others follow this one as they feel it, in place of its normal score.
            regression = np.where(np.arange(len(sd)) == k, 0, cov[k] / cov[k, k])
            followed += np.outer(axis.felt(moves[:, k]) - shift[k] - spread[:, k], regression)
            volume += mass - np.log(np.sqrt(2 * np.pi) * sd[k]) - 0.5 * tilt * shift[k]
    return moves + followed, profile.centre.value + float(volume)


def _slopes(axes: list[_Axis], name: str) -> Floats:
    return np.stack([axis.slope(name) for axis in axes], axis=-1)


def _posterior(
    profile: Profile, axes: list[_Axis], moves: Floats, normals: Floats, unit_rows: tuple[Ints, ...]
) -> Posterior:
    """beta and the effects follow the `moves`, and `normals` give beta its own spread."""
    state, globals_, centre, p = profile.state, profile.state.globals, profile.centre, normals.shape[1]
    felt = np.column_stack([axis.felt(move) for axis, move in zip(axes, moves.T)])
    gamma_slope, effect_slope = _slopes(axes, "gamma"), _slopes(axes, "effects")
    beta = centre.gamma[:p] + felt @ gamma_slope[:p].T + normals @ centre.beta_root.T
    for axis, move in zip(axes, moves.T):
        widening = (axis.up.beta_root - axis.down.beta_root) / -np.diff(axis.stretched(axis.moves))[0]
        beta += axis.stretched(move)[:, None] * (normals @ widening.T)
    theta = np.hstack([beta, globals_.hyper + moves])
    posterior = Posterior.evenly_weighted(theta, globals_.model.parameters, normal=False)

    # The units keep a slope on h itself, which is that on the felt moves times their regression.
    shift = np.append(beta.mean(axis=0) - globals_.beta, felt.mean(axis=0))
    regression = np.mean(felt * (moves - moves.mean(axis=0)), axis=0) / moves.var(axis=0)
    clusters, start = [], 0
    for batch in cluster_batches(profile.run.source, state):
        own, start = effect_slope[start : start + len(batch.codes)], start + len(batch.codes)
        batch.slope[:, :, p:] = own - batch.slope[:, :, :p] @ gamma_slope[:p]
        clusters.append(replace(batch, mean=batch.mean + batch.slope @ shift))
        batch.slope[:, :, p:] *= regression
    b = centre.gamma[p:] + gamma_slope[p:] @ shift[p:]
    b_slope = gamma_slope[p:] + globals_.gaussian.b_on_beta @ gamma_slope[:p]
    return with_units(posterior, globals_, clusters, unit_rows, b, b_slope * regression)


def by_profile(start: Start) -> Refinement:
    """Declines at once where the variational fit shows that the chains will have to take over."""
    model, plan, state = start.density.model, start.plan, start.state
    p, k = model.layout.p, len(state.globals.hyper)
    error = max(
        _gaussian_bias(state.globals),
        _convexity(state),
        _bend(model, state.globals.hyper, start.root[p:] @ start.root[p:].T),
    )
    if error > plan.slight_error and plan.worth_chains(start.costs, doubt=False):
        return FAILED
    profile, links = Profile.of(start.run, state, start.density.integrand.rule, start.monitor), start.links
    profile = replace(profile, missed=links.gradient if links else 0.0)
    globals_ = profile.state.globals
    if (measured := _measure(profile, score(globals_, profile.state.sums)[1])) is None:
        return OUT_OF_TIME
    (axes, cov, concave), normals = measured, exact_normals(k + p, start.effort.seed)
    moves, evidence = _draw_moves(profile, axes, cov, normals[:, :k])
    errors = {"entangled_variances": _bend(model, globals_.hyper, cov) if concave else np.inf}
    errors["convex_rows"] = _convexity(state)
    if model.layout.propagated:
        mended = np.abs(globals_.hyper + cov @ profile.centre.gradient - state.globals.hyper)
        left = share_left(start.run, profile.state, start.effort.seed)
        errors["thin_units"] = left * float(np.max(mended / np.sqrt(cov.diagonal())))
    else:
        errors["thin_units"] = _gaussian_bias(globals_)
    findings = [finding(code) for code, error in errors.items() if error > plan.bearable_error]
    return Refinement(
        _posterior(profile, axes, moves, normals[:, k:], start.unit_rows),
        "integrating over the variances",
        evidence + (links.evidence if links else 0.0),
        findings=(*findings, *(links.findings(plan, mended=True) if links else ())),
        density=replace(start.density, states=profile.state.states),
        rough=max(errors.values()) > plan.slight_error,
    )
