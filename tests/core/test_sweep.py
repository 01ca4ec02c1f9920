"""One sweep, the global update and the bound, against dense algebra and finite differences."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import variational as twin
from oracles.differences import jacobian
from oracles.simulation import simulate
from scipy.linalg import block_diag

from glmmvb.variational.messages import Scheme
from glmmvb.variational.scoring import score
from glmmvb.variational.sweep import sweep
from glmmvb.variational.updates import Globals, natural_step

SLOPES = {1: "(1 | g)", 2: "(x1 | g)", 3: "(x1 + x2 | g)"}
PARAMETRIZATIONS = ("joint", "partial", "centered", "noncentered")
SINGLE = [
    *(
        (kind, SLOPES[r], name, True)
        for kind, r in [("logit", 1), ("poisson", 2), ("logit", 3)]
        for name in PARAMETRIZATIONS
    ),
    ("probit", SLOPES[2], "joint", True),
    ("cloglog", SLOPES[1], "joint", True),
    ("negative_binomial", SLOPES[2], "joint", True),
    ("gaussian", SLOPES[3], "joint", True),
    ("poisson", "(x1 || g)", "joint", True),
    # These have more columns than one vector holds, and more than the kernel for cross-products takes.
    ("poisson", "x2*x3*x4 + (1 | g)", "joint", True),
    ("gaussian", "(x1 + x2 + x3 + x4 + w)^5 + I(x1^2) + (x1 | g)", "joint", True),
]
SEVERAL = [
    (kind, terms, "joint", exact)
    for kind, terms in [
        ("logit", "(1 | g) + (1 | item)"),
        ("poisson", "(x1 | g) + (x2 | item) + (1 | school)"),
        ("gaussian", "(x1 || school) + (x1 + x2 | g)"),
    ]
    for exact in (True, False)
]


def name(case):
    return "-".join(map(str, case))


@pytest.fixture(scope="module", params=SINGLE + SEVERAL, ids=name)
def near(request, inside):
    """A converged fit, with `state` a little way from it, so that a sweep has work to do."""
    kind, terms, parametrization, exact = request.param
    frame = simulate(kind, 24, r=2, trials=3, items=7)
    seen = inside(kind, f"x1 + w + {terms}", frame, exact=exact, parametrization=parametrization)
    rng, state, states = np.random.default_rng(1), seen.reached.globals, seen.reached.states
    mean, hyper = (x + 0.03 * rng.normal(size=len(x)) for x in (state.mean, state.hyper))
    seen.state = Globals.of(state.model, mean, hyper, seen.reached.sums.information, seen.run.times(states))
    scheme = seen.run.scheme
    seen.run = replace(seen.run, scheme=Scheme(scheme.parametrization, scheme.centering))
    seen.layout = state.model.layout
    return seen


def dense_rows(near):
    return twin.shard_rows(near.shard, near.layout.p, near.kind)


def dense_blocks(layout, flat):
    if not layout.sparse_count:
        return np.zeros((0, 0))
    lower = np.tril(block_diag(*(block for _, stack in layout.blocks.stacks(flat) for block in stack)))
    return lower + np.tril(lower, -1).T


def in_blocks(layout):
    return dense_blocks(layout, np.ones(layout.blocks.storage))


def dense_q(near, state, locals_):
    """The variational distribution with which a sweep under `state` starts."""
    layout, gaussian, rows = near.layout, state.gaussian, dense_rows(near)
    lift = np.vstack([np.eye(layout.p), -gaussian.b_on_beta])
    cov = lift @ gaussian.beta_cov @ lift.T + block_diag(
        0 * gaussian.beta_cov, dense_blocks(layout, gaussian.b_cov)
    )
    A = (
        locals_.coupling.K @ rows.products(locals_.f, rows.X)
        if layout.sparse_count
        else locals_.coupling.A[:, :, : layout.p]
    )
    u, K = locals_.alpha - A @ state.mean, np.linalg.inv(locals_.precision)
    return twin.Q(state.mean, cov, state.Lambdas[layout.lead], u, K, A, np.exp(state.psi.sum()))


def twin_sweep(near):
    """q before and after the local update, q retuned, and the rows' g and f."""
    rows, scheme = dense_rows(near), near.run.scheme
    start = dense_q(near, near.state, near.reached.states[0])
    q = twin.local_update(rows, start)
    _, g, f = twin.row_terms(rows, q)
    C = 0 * q.A if scheme.centering is None else scheme.centering.matrices(near.shard)[:, :, : near.layout.p]
    return start, q, replace(q, A=twin.tuning(rows, f, q.Lambda, scheme.parametrization, C)), g, f


def close(found, wanted):
    """Equal but for the error of the quadrature."""
    assert_allclose(found, wanted, atol=3e-5 * max(1, np.abs(wanted).max(initial=0)))


def test_a_sweep_matches_its_twin(near):
    locals_, sums = sweep(near.shard, near.reached.states[0], near.state.message, near.run.scheme)
    rows, p, (start, q, tuned, g, f) = dense_rows(near), near.layout.p, twin_sweep(near)
    close(locals_.effects, q.u)
    close(np.linalg.inv(locals_.precision), q.K)
    close(locals_.site, rows.products(f, rows.Z))
    close(locals_.alpha, q.u + tuned.A @ q.mean)
    close(sums.moments.second, twin.second_moment(q))
    assert sums.after - sums.before == pytest.approx(
        twin.cluster_share(rows, q) - twin.cluster_share(rows, start), abs=2e-4
    )

    gradient, information = twin.global_sums(rows, tuned, g, f)
    assert_allclose(sums.gradient, gradient, atol=1e-3)
    close(sums.information.dense, information[:p, :p])
    close(sums.information.border, information[p:, :p])
    close(dense_blocks(near.layout, sums.information.blocks), information[p:, p:] * in_blocks(near.layout))
    if near.layout.blocks.exact:
        assert not (information[p:, p:] * (1 - in_blocks(near.layout))).any()


def test_a_sweep_is_pure(near):
    inputs = near.shard, near.reached.states[0], near.state.message
    first = pickle.dumps(sweep(*inputs, near.run.scheme))
    before = pickle.dumps(inputs)
    for changes in (
        {"steps": 50, "near": 0.01, "anticipate": True},
        {"blend": 0.5},
        {"settle": 0.05},
        {"at_mean": True},
    ):
        sweep(*inputs, replace(near.run.scheme, **changes))
    assert pickle.dumps(inputs) == before
    assert pickle.dumps(sweep(*inputs, near.run.scheme)) == first


def test_sums_add_over_shards(near):
    shard, locals_, arguments = near.shard, near.reached.states[0], (near.state.message, near.run.scheme)
    whole = sweep(shard, locals_, *arguments)[1]
    halves = np.array_split(np.random.default_rng(0).permutation(shard.clusters), [5])
    a, b = (
        sweep(shard.take(half), locals_.take(half, shard.rows_of(half)), *arguments)[1] for half in halves
    )
    assert_allclose((a + b).gradient, whole.gradient, atol=1e-3)
    for part in (
        lambda s: s.after,
        lambda s: s.information.dense,
        lambda s: s.information.blocks,
        lambda s: s.moments.second,
    ):
        close(part(a + b), part(whole))


def test_extrapolated_local_updates_reach_the_same_optimum(near):
    quick, slow = (
        near.run.at(near.state, near.reached.states, steps=50, near=limit) for limit in (0.01, 0.0)
    )
    assert_allclose(quick.states[0].effects, slow.states[0].effects, atol=2e-3)
    assert quick.bound == pytest.approx(slow.bound, abs=2e-3)


def test_the_bound_matches_its_formula(near):
    state, model, layout, p = near.state, near.state.model, near.layout, near.layout.p
    reached, q = near.run.at(state, near.reached.states), twin_sweep(near)[1]
    bound = twin.cluster_share(dense_rows(near), q)
    bound += twin.normal_share(
        q.mean[:p], q.cov[:p, :p], model.beta_prior.mean, np.linalg.inv(model.beta_prior.precision)
    )
    for term in layout.terms:
        prior, Lambda = term.covariance.prior, state.Lambdas[term.factor][term.columns, term.columns]
        bound += twin.wishart_share(prior.df, prior.scale(Lambda), layout.units[term.factor], Lambda)
    if layout.sparse_count:
        bound += (np.linalg.slogdet(q.cov)[1] - np.linalg.slogdet(q.cov[:p, :p])[1] + layout.sparse_count) / 2
        moment = q.cov + np.outer(q.mean, q.mean)
        for factor, units in layout.blocks.unit_columns.items():
            bound -= (
                sum(np.vdot(state.Lambdas[factor], moment[np.ix_(p + own, p + own)]) for own in units) / 2
            )
    for predictor in layout.family.further:
        # A normal q(psi), to second order.
        bound += predictor.log_prior(state.psi, model.further_scale)[0, 0]
        bound += np.log(2 * np.pi / state.psi_derivatives(reached.sums)[1][0, 0]) / 2
    assert reached.bound == pytest.approx(bound, abs=5e-4)


def test_gradients_match_finite_differences(near):
    state, position = near.state, near.reached
    # Sweeps with no local update settle the tuning, which the gradient takes as fixed.
    for _ in range(8):
        position = near.run.at(state, position.states, steps=0)

    def objective(**changes):
        return near.run.at(replace(state, **changes), position.states, steps=0).objective

    # Random directions check every entry of the long gradient at once.
    directions = np.random.default_rng(0).normal(size=(3, len(state.mean)))
    wanted = jacobian(lambda t: objective(mean=state.mean + t @ directions), np.zeros(3))
    assert_allclose(directions @ state.gradient(position.sums), wanted, rtol=1e-4, atol=1e-4)
    wanted = jacobian(lambda hyper: objective(hyper=hyper), state.hyper)
    assert_allclose(score(state, position.sums)[0], wanted, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("share", [1.0, 0.3])
@pytest.mark.parametrize("near", SINGLE[:12], ids=name, indirect=True)
def test_the_global_update_is_the_papers(near, share):
    state, model, (_, _, q, g, f) = near.state, near.state.model, twin_sweep(near)
    found = natural_step(state, near.run.at(state, near.reached.states).sums, share)
    gradient, information = twin.global_sums(dense_rows(near), q, g, f)
    prior, wishart = model.beta_prior, model.layout.terms[0].covariance.prior
    cov = np.linalg.inv((1 - share) * np.linalg.inv(q.cov) + share * (information + prior.precision))
    step = share * cov @ (gradient - prior.precision @ (q.mean - prior.mean))
    goal = wishart.scale(q.Lambda) + twin.second_moment(replace(q, cov=cov, u=q.u - q.A @ step))
    close(found.gaussian.beta_cov, cov)
    close(found.mean, q.mean + step)
    close(
        np.linalg.inv(found.Lambdas[0]),
        (1 - share) * np.linalg.inv(q.Lambda) + share * goal / (wishart.df + len(q.u)),
    )


@pytest.mark.parametrize("near", SEVERAL, ids=name, indirect=True)
def test_the_global_gaussian_inverts_the_dense_precision(near):
    state, layout, p, rows = near.state, near.layout, near.layout.p, dense_rows(near)
    (locals_,), Lambda = near.reached.states, near.reached.globals.Lambdas[layout.lead]
    q = replace(dense_q(near, state, locals_), Lambda=Lambda)
    precision = twin.global_sums(rows, q, 0 * locals_.f, locals_.f)[1]
    precision[:p, :p] += state.model.beta_prior.precision
    for factor, units in layout.blocks.unit_columns.items():
        for own in units:
            precision[np.ix_(p + own, p + own)] += state.Lambdas[factor]
    cov, error = np.linalg.inv(precision), 1e-8 if layout.blocks.exact else 0.02
    sd, slope = np.sqrt(np.diag(cov)), np.random.default_rng(0).normal(size=len(cov))
    assert_allclose((state.gaussian.beta_cov - cov[:p, :p]) / np.outer(sd[:p], sd[:p]), 0, atol=error)
    assert_allclose((state.gaussian.solve(slope) - cov @ slope) / sd, 0, atol=error)
    given_beta = np.linalg.inv(precision[p:, p:] * in_blocks(layout))
    assert_allclose(dense_blocks(layout, state.gaussian.b_cov), given_beta, atol=1e-10)
    root = state.gaussian.b_root().toarray()
    assert_allclose(root @ root.T, given_beta, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "terms"), [("gaussian", "(x1 | g)"), ("gaussian", "(x1 || g)"), ("negative_binomial", "(1 | g)")]
)
def test_the_scoring_information_is_near_the_curvature(inside, kind, terms):
    seen = inside(kind, f"x1 + w + {terms}", simulate(kind, 800, 10, r=2 if "x1" in terms else 1))
    state = seen.reached.globals

    def gradient(hyper):
        moved = replace(state, hyper=hyper)
        return score(moved, seen.run.at(moved, seen.reached.states, near=0.0).sums)[0]

    curvature, information = -jacobian(gradient, state.hyper, 1e-3), score(state, seen.reached.sums)[1]
    sd = np.sqrt(np.diag(curvature))
    # Scoring takes the expected curvature, and leaves out what the effects take from the dispersion.
    error = (information - curvature) / np.outer(sd, sd)
    assert_allclose(error[:-1, :-1], 0, atol=0.1)
    assert 0 <= error[-1, -1] < 0.35


@pytest.mark.parametrize("near", [case for case in SEVERAL if case[0] == "gaussian"], ids=name, indirect=True)
def test_following_new_variances_takes_a_gaussian_model_to_its_optimum(near):
    run = replace(near.run, scheme=replace(near.run.scheme, steps=50))
    reached = run.informed(run.follow(near.reached, near.state.hyper + 0.3))
    gradient = reached.globals.gradient(reached.sums)
    assert gradient @ reached.globals.gaussian.solve(gradient) < 1e-3


@pytest.mark.parametrize(("kind", "r"), [("logit", 1), ("poisson", 2), ("gaussian", 2)])
def test_betas_response_is_the_slope_of_betas_gradient_in_the_covariance(inside, kind, r):
    seen = inside(kind, f"x1 + w + {SLOPES[r]}", simulate(kind, 300, 3, r=r))
    state = seen.reached.globals

    def gradient(hyper):
        return seen.run.at(replace(state, hyper=hyper), seen.reached.states, near=0.0).sums.gradient

    wanted = jacobian(gradient, state.hyper, 1e-3)[: r * (r + 1) // 2]
    found = np.einsum("kab,abp->kp", state.covariances[0].tangents, seen.reached.sums.beta_response)
    # It holds each cluster's variance fixed as the mean moves, so it is not exact.
    assert_allclose(found, wanted, atol=0.15 * np.abs(wanted).max())
