"""How the chains' positions become beta and b, as the variational fit says that they should.

Positions are near standard normal whatever the variances are. beta comes first, then the further units from
the coarsest factor to the finest, each given what came before it. `kernels.chains` has the formulas. A poor
variational fit makes the chains slower here, and no less exact.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.kernels.chains import unit_lines
from glmmvb.model.layout import Layout
from glmmvb.variational.updates import Globals

_SLIGHT_LINKS = 0.3
"""A position's weakest links are dropped while together they cannot move it by more, in its SDs."""
_JOINED = 16
"""A further factor with so few effects is placed as one unit. Its SD has a long tail, in which the links
between its units are not those of the variational fit."""


class CoefficientMap(NamedTuple):
    mean: Floats
    axes: Floats
    own_shares: Floats
    shares: Floats
    entries: Ints


class FurtherMap(NamedTuple):
    units: Ints
    sites: Floats
    messages: Floats
    bounds: Ints
    linked: Ints
    links: Floats


def root_lines(layout: Layout) -> Ints:
    """Where each factor's Cholesky factor starts when they lie end to end, and then where the last ends."""
    return np.cumsum([0, *(layout.parameters.width(factor) ** 2 for factor in range(len(layout.units)))])


def coefficient_map(globals_: Globals, on_clusters: Floats) -> CoefficientMap:
    """`on_clusters` (clusters, r, p) is how far their effects fall as beta rises.

    Along each axis beta gets the variance that its estimate at the variational fit would have under another
    D. That is exact in a balanced design, if the axes keep apart what each SD bears on.
    """
    layout, root = globals_.model.layout, np.linalg.cholesky(globals_.gaussian.beta_cov)
    falls = {factor: globals_.gaussian.b_on_beta[own] for factor, own in layout.further_columns.items()}
    falls[layout.lead] = on_clusters
    falls = {factor: globals_.Lambdas[factor] @ fall @ root for factor, fall in falls.items()}
    roots = {factor: layout.parameters.root(globals_.hyper, factor) for factor in falls}
    by_sd = [column for f, fall in falls.items() for column in (roots[f].T @ fall).transpose(1, 0, 2)]
    mixed = sum(((1 + k) * column.T @ column for k, column in enumerate(by_sd)), np.zeros_like(root))
    turn = np.linalg.eigh(mixed)[1]
    own, shares, entries, starts = np.ones(layout.p), [], [], root_lines(layout)
    for factor, fall in falls.items():
        turned, r = fall @ turn, len(roots[factor])
        products = np.einsum("naj,nbj->abj", turned, turned)
        own -= np.einsum("abj,ab->j", products, roots[factor] @ roots[factor].T)
        for a, b in zip(*np.tril_indices(r)):
            shares.append(products[a, b] * (1 if a == b else 2))
            entries.append((starts[factor] + a * r, starts[factor] + b * r, b + 1))
    return CoefficientMap(
        globals_.beta.copy(),
        np.ascontiguousarray((root @ turn).T),
        np.maximum(own, 1e-12),
        np.reshape(shares, (len(entries), layout.p)),
        np.array(entries, dtype=np.int64).reshape(-1, 3),
    )


def _conditional_root(globals_: Globals, order: Ints) -> Any:
    """A sparse lower triangular R, with R'R the precision of b given beta when b is in that `order`."""
    from scipy import sparse

    blocks, place, parts = globals_.model.layout.blocks, np.argsort(order), []
    precision = globals_.information.blocks.copy()
    for factor in blocks.unit_columns:
        precision[blocks.own_entries(factor)] += globals_.Lambdas[factor]
    for at, stack in blocks.stacks(precision):
        places = place[at].reshape(stack.shape[:2])
        backwards = np.argsort(-places, axis=1)
        whole = np.tril(stack) + np.tril(stack, -1).transpose(0, 2, 1)
        whole = whole[np.arange(len(stack))[:, None, None], backwards[:, :, None], backwards[:, None, :]]
        places, (later, earlier) = np.take_along_axis(places, backwards, 1), np.triu_indices(stack.shape[1])
        parts.append((np.linalg.cholesky(whole)[:, earlier, later], places[:, later], places[:, earlier]))
    values, rows, columns = (np.concatenate([part.ravel() for part in each]) for each in zip(*parts))
    kept = values != 0
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=(len(order),) * 2)


def _without_slight_links(root: Any, sds: Floats, unit: Ints) -> Any:
    """Crossed units are all linked, and most links are too weak to be worth their time."""
    rows = np.repeat(np.arange(len(sds)), np.diff(root.indptr))
    reach = np.where(
        unit[rows] == unit[root.indices], 1.0, np.minimum(np.abs(root.data) * sds[root.indices], 1)
    )
    order = np.lexsort((reach, rows))
    running = np.cumsum(reach[order])
    root.data[order[running - np.append(0, running)[root.indptr[rows]] < _SLIGHT_LINKS]] = 0
    root.eliminate_zeros()
    return root


class _Stage(NamedTuple):
    """A further factor's units, as they are placed."""

    columns: Ints
    """(units, r)"""
    Lambda: Floats
    root: int
    """Its first line."""


def _stages(globals_: Globals) -> tuple[list[_Stage], Floats]:
    """Coarsest first, and the matrix that copies the factors' roots into those that follow them."""
    layout, starts, stages = globals_.model.layout, root_lines(globals_.model.layout), []
    lines, copies = np.eye(starts[-1]), np.zeros((0, starts[-1]))
    for factor in sorted(layout.further_columns, key=lambda factor: layout.units[factor]):
        columns, Lambda = layout.further_columns[factor], globals_.Lambdas[factor]
        if columns.size <= _JOINED and (np.diff(columns.ravel()) == 1).all():
            each, own = np.eye(len(columns)), lines[starts[factor] : starts[factor + 1]]
            stages.append(_Stage(columns.reshape(1, -1), np.kron(each, Lambda), len(lines) + len(copies)))
            copies = np.vstack(
                [copies, np.kron(each[:, :, None], own.reshape(*Lambda.shape, -1)).reshape(-1, len(lines))]
            )
        else:
            stages.append(_Stage(columns, Lambda, starts[factor]))
    return stages, copies


def _site(precisions: Any, places: Ints, Lambda: Floats) -> Floats:
    """What the units at those `places` (units, r) have of the sparse `precisions`, beyond their prior's."""
    rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None, :])
    own = np.asarray(precisions[rows.ravel(), columns.ravel()]).reshape(rows.shape)
    values, vectors = np.linalg.eigh(own - Lambda)
    return vectors * np.maximum(values, 0)[:, None] @ vectors.transpose(0, 2, 1)


def further_map(globals_: Globals) -> tuple[FurtherMap, Floats]:
    """With the matrix that gives the further lines of the roots that it reads."""
    from scipy import sparse

    (stages, copies), gaussian, p = _stages(globals_), globals_.gaussian, len(globals_.beta)
    if not stages:
        whole, none = np.zeros(0, np.int64), np.zeros(0)
        return FurtherMap(whole.reshape(0, 6), none, none, whole, whole.astype(np.int32), none), copies
    order = np.concatenate([stage.columns.ravel() for stage in stages])
    counts = [len(s.columns) for s in stages]
    widths, place = np.repeat([len(stage.Lambda) for stage in stages], counts), np.argsort(order)
    unit = np.repeat(np.arange(len(widths)), widths)
    sds = np.sqrt(gaussian.b_cov[globals_.model.layout.blocks.base[order] + order])
    root = _without_slight_links(_conditional_root(globals_, order), sds, unit)

    # Given the earlier units, a unit has the precision R_ii'R_ii, and R_ii'R_ij links it to each of them.
    entries = root.tocoo()
    own = unit[entries.row] == unit[entries.col]
    diagonal = sparse.csr_array((entries.data[own], (entries.row[own], entries.col[own])), shape=root.shape)
    whole_links, precisions = diagonal.T @ root, (diagonal.T @ diagonal).tocsr()
    on_beta = whole_links @ gaussian.b_on_beta[order]
    links = sparse.hstack([sparse.csr_array(on_beta), diagonal.T @ (root - diagonal)], format="csr")
    position, site, work = (np.cumsum(sizes) - sizes for sizes in (widths, widths**2, unit_lines(widths)))
    roots = np.repeat([stage.root for stage in stages], counts)
    found = FurtherMap(
        np.column_stack([widths, p + order[position], position, roots, site, work]).astype(np.int64),
        np.concatenate([_site(precisions, place[stage.columns], stage.Lambda).ravel() for stage in stages]),
        whole_links @ globals_.b[order] + on_beta @ globals_.beta,
        links.indptr.astype(np.int64),
        np.append(np.arange(p), p + order)[links.indices].astype(np.int32),
        links.data,
    )
    return found, copies
