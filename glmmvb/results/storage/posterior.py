"""A posterior's members in a saved file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glmmvb.covariances.relation import Relation
from glmmvb.families.further import FurtherPredictor, Regression, Scalar, Thresholds
from glmmvb.formula.design.recipe import Recipe
from glmmvb.model.parameters import Parameters
from glmmvb.posterior.draws import Posterior, UnitEffects
from glmmvb.results.storage.archive import Archive, Members, entry, need
from glmmvb.whitening import Whitening

_UNIT_ARRAYS = ("seen", "mean", "cov", "slope", "root", "skew")


def _places(parameters: Parameters) -> list[dict[str, int]]:
    return [{"factor": term.factor, "start": term.columns.start} for term in parameters.terms]


def store(posterior: Posterior, folder: str) -> Members:
    shared = posterior.shared_root
    members: Members = {
        "layout.json": {
            "normal": bool(posterior.normal),
            "terms": _places(posterior.parameters),
            "factors": [{"loading": units.loading is not None} for units in posterior.factors],
            "shared": None if shared is None else [int(n) for n in shared.shape],
        },
        "theta.npy": posterior.theta,
        "weights.npy": posterior.weights,
        "beta_map.npy": posterior.beta_map,
        **{f"term{at}/to_user.npy": term.to_user for at, term in enumerate(posterior.terms)},
        **_store_sparse(shared, "shared_root"),
        **dict(_store_further(posterior.parameters)),
    }
    for at, units in enumerate(posterior.factors):
        members |= {f"factor{at}/{name}.npy": getattr(units, name) for name in _UNIT_ARRAYS}
        members |= _store_sparse(units.loading, f"factor{at}/loading")
    return {f"{folder}/{name}": value for name, value in members.items()}


def _store_further(parameters: Parameters) -> Iterator[tuple[str, Any]]:
    """What takes the further predictors' coefficients to the user's."""
    for each in parameters.further:
        if isinstance(each, Regression):
            yield (
                f"{each.part}/layout.json",
                {"mean_offset": each.mean_offset, "anchored": each.anchored, "shift": each.shift},
            )
            yield f"{each.part}/to_user.npy", each.whitening.to_user
            yield f"{each.part}/centre.npy", each.whitening.centre
        elif isinstance(each, Thresholds):
            yield "threshold_weights.npy", np.array(each.weights)


def _store_sparse(matrix: Any, folder: str) -> Members:
    if matrix is None:
        return {}
    rows = matrix.tocsr()
    return {f"{folder}/{part}.npy": getattr(rows, part) for part in ("data", "indices", "indptr")}


def store_relations(tables: Mapping[str, Any] | None, groups: list[str]) -> Members:
    """From `covariances=`, as a fit keeps it."""
    return {
        f"units{groups.index(name)}/covariance.npy": own.to_numpy() for name, own in (tables or {}).items()
    }


def restore_relations(archive: Archive, recipe: Recipe) -> dict[int, Relation]:
    relations = {}
    for factor, group in enumerate(recipe.groups):
        if (name := f"units{factor}/covariance.npy") in archive:
            matrix = archive.finite(name, (len(recipe.groupings[group]),) * 2).astype(float, copy=False)
            need(
                np.array_equal(matrix, matrix.T) and matrix.diagonal().min() >= 0, f"{name} is no covariance"
            )
            relations[factor] = Relation(matrix)
    return relations


def restore(
    archive: Archive,
    folder: str,
    recipe: Recipe,
    relations: Mapping[int, Relation],
    levels: Sequence[int] | None,
) -> Posterior:
    """Read a posterior that agrees with the recipe. Without each factor's `levels`, leave out the units."""
    layout = archive.document(f"{folder}/layout.json")
    parameters = _parameters(archive, folder, layout, recipe, relations)
    d = parameters.p + parameters.hyper_count
    theta = archive.finite(f"{folder}/theta.npy", (None, d))
    weights = archive.finite(f"{folder}/weights.npy", (len(theta),))
    need((weights >= 0).all() and abs(weights.sum() - 1) < 1e-6, f"{folder}'s weights do not add to 1")
    normal = entry(layout, "normal", bool)
    if levels is None:
        return Posterior(theta, parameters, weights, normal)
    shape, factors = entry(layout, "shared", list, None), []
    shared = None if shape is None else _sparse(archive, f"{folder}/shared_root", *shape)
    need(shared is None or shared.shape[1] <= shared.shape[0] + shared.nnz, "the shared noise is too wide")
    for at, (count, described) in enumerate(zip(levels, entry(layout, "factors", list), strict=True)):
        r, loading = parameters.width(at), None
        if entry(described, "loading", bool):
            loading = _sparse(archive, f"{folder}/factor{at}/loading", count * r, shape[0])
        factors.append(_units(archive, f"{folder}/factor{at}", (count, r, d), loading))
    return Posterior(theta, parameters, weights, normal, tuple(factors), shared)


def _parameters(
    archive: Archive, folder: str, layout: Any, recipe: Recipe, relations: Mapping[int, Relation]
) -> Parameters:
    def whitening(name: str, size: int) -> Whitening:
        return Whitening(archive.finite(f"{folder}/{name}.npy", (size, size)), np.zeros(size))

    terms = (
        (
            recipe.groups.index(term.group),
            term.structure.restored(whitening(f"term{at}/to_user", len(term.columns))),
        )
        for at, term in enumerate(recipe.terms)
    )
    further = tuple(_further(archive, folder, each, recipe) for each in recipe.family.further)
    parameters = Parameters.of(whitening("beta_map", len(recipe.fixed_names)), terms, further, relations)
    need(entry(layout, "terms", list) == _places(parameters), "a random term is misplaced")
    return parameters


def _further(archive: Archive, folder: str, each: FurtherPredictor, recipe: Recipe) -> FurtherPredictor:
    if isinstance(each, Thresholds):
        weights = archive.finite(f"{folder}/threshold_weights.npy", (len(each.weights),))
        need(abs(weights.sum() - 1) < 1e-6, f"{folder}'s threshold weights do not add to 1")
        return replace(each, weights=tuple(weights))
    if not isinstance(each, Scalar) or each.part not in recipe.further:
        return each
    names, folder = tuple(recipe.further_names[each.part]), f"{folder}/{each.part}"
    layout, count = archive.document(f"{folder}/layout.json"), len(names)
    whitening = Whitening(
        archive.finite(f"{folder}/to_user.npy", (count, count)),
        archive.finite(f"{folder}/centre.npy", (count,)),
    )
    mean_offset, anchored = entry(layout, "mean_offset", float), entry(layout, "anchored", bool)
    return Regression(each.name, each, names, whitening, mean_offset, anchored, entry(layout, "shift", float))


def _units(archive: Archive, folder: str, shape: tuple[int, int, int], loading: Any) -> UnitEffects:
    levels, r, d = shape
    tails = {"mean": (), "cov": (r,), "slope": (d,), "root": (r,), "skew": ()}
    arrays = {
        name: archive.finite(f"{folder}/{name}.npy", (levels, r, *tail)) for name, tail in tails.items()
    }
    need((np.einsum("nii->ni", arrays["cov"]) >= 0).all(), f"{folder} has a negative variance")
    return UnitEffects(archive.array(f"{folder}/seen.npy", "b", (levels,)), **arrays, loading=loading)


def _sparse(archive: Archive, folder: str, rows: int, columns: int) -> Any:
    """SciPy's compiled loops trust a matrix's indexes, so each is checked here."""
    from scipy.sparse import csr_array

    data = archive.finite(f"{folder}/data.npy", (None,))
    indices = archive.counts(f"{folder}/indices.npy", (len(data),), below=columns)
    starts = archive.counts(f"{folder}/indptr.npy", (rows + 1,))
    need(starts[0] == 0 and starts[-1] == len(data) and (np.diff(starts) >= 0).all(), f"{folder} is damaged")
    return csr_array((data, indices, starts), shape=(rows, columns))
