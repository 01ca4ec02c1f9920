"""How the chains' positions become beta and b, as the variational fit says that they should.

Positions are near standard normal whatever the variances are. beta comes first, then the further units from
the coarsest factor to the finest, then the `linked` ones, each given what came before it.
`kernels.chains` has the formulas. A poor variational fit makes the chains slower here, and no less exact.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.kernels.chains import unit_lines
from glmmvb.model.layout import Layout
from glmmvb.model.parameters import TermMap
from glmmvb.samplers.chains.linked import Rotation
from glmmvb.variational.gaussian import with_priors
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


class Root(NamedTuple):
    """Those of a unit's effects that are placed together, with the lines of their Cholesky factor.

    They are all of a factor's, unless it has a series. Each term then has its own, and a series has one line.
    """

    factor: int
    columns: slice
    lines: slice
    series: TermMap | None

    def holds(self, term: TermMap) -> bool:
        return term.factor == self.factor and self.columns.start <= term.columns.start < self.columns.stop


def roots_of(layout: Layout) -> list[Root]:
    """Their lines lie end to end."""
    roots, first = [], 0
    for factor in range(len(layout.units)):
        terms = layout.parameters.terms_of(factor)
        parts = [(term.columns, term if layout.is_series(term) else None) for term in terms]
        if not any(series for _, series in parts):
            parts = [(slice(0, layout.parameters.width(factor)), None)]
        for columns, series in parts:
            count = 1 if series else (columns.stop - columns.start) ** 2
            roots.append(Root(factor, columns, slice(first, first := first + count), series))
    return roots


def coefficient_map(globals_: Globals, on_clusters: Floats) -> CoefficientMap:
    """`on_clusters` (clusters, r, p) is how far their effects fall as beta rises.

    Along each axis beta gets the variance that its estimate at the variational fit would have under another
    D. That is exact in a balanced design, if the axes keep apart what each SD bears on.
    """
    layout, beta_root = globals_.model.layout, np.linalg.cholesky(globals_.gaussian.beta_cov)
    falls = {factor: globals_.gaussian.b_on_beta[own] for factor, own in layout.further_columns.items()}
    falls[layout.lead] = on_clusters
    for factor, relation in layout.parameters.relations.items():
        falls[factor] = relation.apply(
            (L.swapaxes(1, 2) for L in relation.roots), relation.solve(falls[factor])
        )
    parts = []
    for factor, fall in falls.items():
        whole, pull = (
            layout.parameters.root(globals_.hyper, factor),
            globals_.Lambdas[factor] @ fall @ beta_root,
        )
        for root in (root for root in roots_of(layout) if root.factor == factor):
            L, own = whole[root.columns, root.columns], pull[:, root.columns]
            if root.series:
                sd = np.exp(globals_.hyper[root.series.coordinates][:-1].mean())
                L, own = np.full((1, 1), sd), (L.T @ own / sd).reshape(own.shape[0] * len(L), 1, layout.p)
            parts.append((root.lines.start, L, own))
    by_sd = [column for _, L, pull in parts for column in (L.T @ pull).transpose(1, 0, 2)]
    mixed = sum(((1 + k) * column.T @ column for k, column in enumerate(by_sd)), np.zeros_like(beta_root))
    turn = np.linalg.eigh(mixed)[1]
    own, shares, entries = np.ones(layout.p), [], []
    for start, L, pull in parts:
        turned, r = pull @ turn, len(L)
        products = np.einsum("naj,nbj->abj", turned, turned)
        own -= np.einsum("abj,ab->j", products, L @ L.T)
        for a, b in zip(*np.tril_indices(r)):
            shares.append(products[a, b] * (1 if a == b else 2))
            entries.append((start + a * r, start + b * r, b + 1))
    return CoefficientMap(
        globals_.beta.copy(),
        np.ascontiguousarray((beta_root @ turn).T),
        np.maximum(own, 1e-12),
        np.reshape(shares, (len(entries), layout.p)),
        np.array(entries, dtype=np.int64).reshape(-1, 3),
    )


def _conditional_root(globals_: Globals, order: Ints) -> Any:
    """A sparse lower triangular R, with R'R the precision given beta of the effects in that `order`."""
    from scipy import sparse

    layout, parts = globals_.model.layout, []
    place = np.argsort(np.append(order, np.setdiff1d(np.arange(layout.sparse_count), order)))
    Lambdas = {factor: globals_.Lambdas[factor] for factor in layout.further_columns}
    for at, stack in layout.blocks.dense.stacks(with_priors(layout, globals_.information.blocks, Lambdas)):
        places = place[at].reshape(stack.shape[:2])
        backwards = np.argsort(-places, axis=1)
        whole = np.tril(stack) + np.tril(stack, -1).transpose(0, 2, 1)
        whole = whole[np.arange(len(stack))[:, None, None], backwards[:, :, None], backwards[:, None, :]]
        places, roots = np.take_along_axis(places, backwards, 1), np.linalg.cholesky(whole)
        block, earlier, later = np.nonzero(roots * (places < len(order))[:, None])
        parts.append((roots[block, earlier, later], places[block, later], places[block, earlier]))
    values, rows, columns = map(np.concatenate, zip(*parts))
    return sparse.csr_array((values, (rows, columns)), shape=(len(order),) * 2)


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
    """Of the plain effects, coarsest first, and the matrix that copies roots into those that follow them."""
    layout, stages = globals_.model.layout, []
    roots, apart = roots_of(layout), {layout.lead, *layout.parameters.relations}
    lines, copies = np.arange(roots[-1].lines.stop), np.zeros((0, roots[-1].lines.stop))
    plain = (root for root in roots if not (root.series or root.factor in apart))
    for root in sorted(plain, key=lambda root: layout.units[root.factor]):
        columns = layout.further_columns[root.factor][:, root.columns]
        Lambda = globals_.Lambdas[root.factor][root.columns, root.columns]
        if columns.size <= _JOINED and (np.diff(columns.ravel()) == 1).all():
            each, own = np.eye(len(columns)), 1.0 * (lines[root.lines, None] == lines)
            stages.append(_Stage(columns.reshape(1, -1), np.kron(each, Lambda), len(lines) + len(copies)))
            copies = np.vstack(
                [copies, np.kron(each[:, :, None], own.reshape(*Lambda.shape, -1)).reshape(-1, len(lines))]
            )
        else:
            stages.append(_Stage(columns, Lambda, root.lines.start))
    return stages, copies


def _site(precisions: Any, places: Ints, Lambda: Floats) -> Floats:
    """What the units at those `places` (units, r) have of the sparse `precisions`, beyond their prior's."""
    rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None, :])
    own = np.asarray(precisions[rows.ravel(), columns.ravel()]).reshape(rows.shape)
    values, vectors = np.linalg.eigh(own - Lambda)
    return vectors * np.maximum(values, 0)[:, None] @ vectors.transpose(0, 2, 1)


def _plain_messages(globals_: Globals, stages: list[_Stage]) -> tuple[Floats, Floats, Any]:
    """The stages' sites and messages, and their links on gamma."""
    from scipy import sparse

    gaussian, p = globals_.gaussian, len(globals_.beta)
    order = np.concatenate([stage.columns.ravel() for stage in stages])
    widths = np.repeat([len(stage.Lambda) for stage in stages], [len(stage.columns) for stage in stages])
    unit, place = np.repeat(np.arange(len(widths)), widths), np.zeros(len(globals_.b), np.int64)
    place[order] = np.arange(len(order))
    sds = np.sqrt(gaussian.b_cov[globals_.model.layout.blocks.base[order] + order])
    root = _without_slight_links(_conditional_root(globals_, order), sds, unit)

    # Given the earlier units, a unit has the precision R_ii'R_ii, and R_ii'R_ij links it to each of them.
    entries = root.tocoo()
    own = unit[entries.row] == unit[entries.col]
    diagonal = sparse.csr_array((entries.data[own], (entries.row[own], entries.col[own])), shape=root.shape)
    whole_links, precisions = diagonal.T @ root, (diagonal.T @ diagonal).tocsr()
    on_beta = whole_links @ gaussian.b_on_beta[order]
    links = sparse.hstack([sparse.csr_array(on_beta), diagonal.T @ (root - diagonal)], format="csr")
    lines = np.append(np.arange(p), p + order)[links.indices]
    return (
        np.concatenate([_site(precisions, place[stage.columns], stage.Lambda).ravel() for stage in stages]),
        whole_links @ globals_.b[order] + on_beta @ globals_.beta,
        sparse.csr_array((links.data, lines, links.indptr), shape=(len(order), len(globals_.mean))),
    )


def further_map(globals_: Globals, rotations: Mapping[int, Rotation]) -> tuple[FurtherMap, Floats]:
    """Of all but the series. With the matrix that gives the further lines of the roots that it reads."""
    from scipy import sparse

    (stages, copies), layout = _stages(globals_), globals_.model.layout
    parts = [_plain_messages(globals_, stages)] if stages else []
    # Once the clusters are integrated out, a site no longer follows the rows' curvature alone.
    scaled = [False] * len(stages) + [not layout.r] * len(rotations)
    for root in roots_of(layout):
        if (rotation := rotations.get(root.factor)) is not None:
            stages.append(
                _Stage(layout.further_columns[root.factor], globals_.Lambdas[root.factor], root.lines.start)
            )
            parts.append((rotation.sites.ravel(), rotation.messages, rotation.links))
    if not stages:
        whole, none = np.zeros(0, np.int64), np.zeros(0)
        return FurtherMap(whole.reshape(0, 7), none, none, whole, whole.astype(np.int32), none), copies
    own = [(len(stage.Lambda), stage.root, flag) for stage, flag in zip(stages, scaled)]
    widths, roots, flags = np.repeat(own, [len(stage.columns) for stage in stages], axis=0).T
    position, site, work = (np.cumsum(sizes) - sizes for sizes in (widths, widths**2, unit_lines(widths)))
    lines = layout.p + np.concatenate([stage.columns[:, 0] for stage in stages])
    sites, messages, each = zip(*parts)
    links = sparse.vstack(each, format="csr")
    found = FurtherMap(
        np.column_stack([widths, lines, position, roots, site, work, flags]).astype(np.int64),
        np.concatenate(sites),
        np.concatenate(messages),
        links.indptr.astype(np.int64),
        links.indices.astype(np.int32),
        links.data,
    )
    return found, copies
