"""Marshall and Spiegelhalter's conflicts for some units of one factor, from draws of the globals."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from glmmvb._arrays import Floats, Ints, batch_inverse, slices
from glmmvb.diagnostics.cavity import cluster_slopes, each_cluster, touched_draws
from glmmvb.diagnostics.grouping import UnitGrouping
from glmmvb.diagnostics.inner_effects import OwnMessages, own_messages, own_parts
from glmmvb.diagnostics.replicates import Shape, message_conflict, unit_conflict
from glmmvb.diagnostics.reweighting import Reweighted
from glmmvb.diagnostics.shapes import replicate_grids
from glmmvb.diagnostics.unit_likelihood import replicate_terms, unit_terms
from glmmvb.model.shards import Shard
from glmmvb.montecarlo.weighted import resample
from glmmvb.samplers.density import Density, Draws, Sampled
from glmmvb.variational.clusters import Locals

_AT_ONCE = 4_000_000
"""Units times draws times the entries of a message."""
_MESSAGE_WORK, _MESSAGE_DRAWS = 400_000, (8, 128)
"""A series' draws times the cube of its times, and the fewest and most draws."""


class Simulation(ABC):
    def __init__(self, density: Density, grouping: UnitGrouping) -> None:
        assert grouping.factor is not None
        self._density, self._grouping, self._factor = density, grouping, grouping.factor
        self._layout = density.model.layout
        self.found = np.full((len(grouping.seen), 2), np.nan)
        """Each level's z and p, as last worked out."""

    @abstractmethod
    def _judge(self, sampled: Sampled, codes: Ints, *, reweight: bool) -> Ints | None:
        """Fill in `found`. Returns the `Reweighted.table`, if there is one."""

    def _batches(self, sampled: Sampled, codes: Ints) -> list[Ints]:
        each = len(sampled.draws) * self._layout.parameters.width(self._factor) ** 2
        return [codes[at] for at in slices(len(codes), _AT_ONCE // each)]

    def _reweighted(self, density: Density, sampled: Sampled, codes: Ints) -> Reweighted:
        grouping = self._grouping
        terms = density.read(unit_terms, sampled.draws, grouping, grouping.marking(codes))
        return Reweighted.of(codes, terms.log_likelihoods(self._layout, grouping, sampled.draws), sampled)

    def reweighting(self, sampled: Sampled, codes: Ints) -> Ints:
        """Cross-validate those sorted units. Returns their `Reweighted.table`."""
        return np.concatenate(
            [self._judge(sampled, own, reweight=True) for own in self._batches(sampled, codes)]
        )

    def given(self, sampled: Sampled, codes: Ints) -> None:
        """Judge them by the draws as they are: the whole fit's, or a refit's."""
        for own in self._batches(sampled, codes):
            self._judge(sampled, own, reweight=False)


class OfClusters(Simulation):
    def __init__(self, density: Density, grouping: UnitGrouping, condensed: Density | None) -> None:
        """`condensed` is a quicker density for the weights."""
        super().__init__(density, grouping)
        self._quick = condensed or density

    def _freed(self, unit: Shard, draws: Draws) -> Draws:
        """With its inner effects from their prior, as they are without it."""
        layout, owners, rng = self._layout, self._grouping.owners, np.random.default_rng(0)
        if unit.sparse is not None and (owners[unit.sparse.touched] >= 0).any():
            for factor, columns in layout.further_columns.items():
                own = np.searchsorted(unit.sparse.touched, columns[owners[columns[:, 0]] == unit.codes[0]])
                noise = rng.standard_normal((len(draws), *own.shape))
                draws.gamma[:, layout.p + own] = noise @ layout.parameters.root(draws.hyper, factor).swapaxes(
                    1, 2
                )
        return draws

    def judge_one(self, unit: Shard, locals_: Locals, draws: Draws, weights: Floats) -> None:
        """For one of `each_cluster`, with its `touched_draws`."""
        layout = self._layout
        if not np.isfinite(weights.sum()):
            return
        if layout.quadratic:
            scales = self._density.integrand.curvature_scale(draws.hyper)[:, None]
            H, t = scales[:, None] * locals_.site[0], scales * cluster_slopes(unit, locals_, draws, layout.p)
            roots = layout.parameters.root(draws.hyper, layout.lead)
            self.found[unit.codes[0]] = message_conflict(OwnMessages(H, t, 0 * H), roots, weights, None)
        else:
            self.found[unit.codes[0]] = unit_conflict(self._density.model, unit, locals_, draws, weights)

    def _judge(self, sampled: Sampled, codes: Ints, *, reweight: bool) -> Ints | None:
        found, given = self._reweighted(self._quick, sampled, codes) if reweight else None, sampled.weights
        for unit, locals_ in self._density.read(each_cluster, self._grouping.marking(codes)):
            draws = touched_draws(unit, sampled.draws, self._layout.p)
            if found is None:
                self.judge_one(unit, locals_, draws, given)
            else:
                weights = found.weights[np.searchsorted(codes, unit.codes[0])]
                self.judge_one(unit, locals_, self._freed(unit, draws), weights)
        return None if found is None else found.table


def _message_likelihoods(messages: OwnMessages, roots: Floats) -> Floats:
    """(units, S): the log density of each unit's estimate of its own effects."""
    H, t, noise = messages
    # A combination of effects that the rows say nothing of has t = 0, and adds a constant.
    floor = (1e-7 * np.einsum("nsaa->n", H) / len(roots) + 1e-12)[:, None, None, None] * np.eye(t.shape[2])
    cov = H + noise + H @ roots @ roots.swapaxes(1, 2) @ H + floor
    squares = np.einsum("nsa,nsab,nsb->ns", t, batch_inverse(cov), t)
    return np.linalg.slogdet(H + floor)[1] - 0.5 * (np.linalg.slogdet(cov)[1] + squares)


class OfFurther(Simulation):
    def __init__(self, density: Density, grouping: UnitGrouping, centre: Draws, *, by_messages: bool) -> None:
        """`centre` is the posterior mean. `by_messages`, only a unit's message is taken out of the draws.

        What else it says, as of the clusters' SD, is slight where the units are many, and dear to take out.
        """
        super().__init__(density, grouping)
        self._centre, self._by_messages = centre, by_messages
        self._shaped = not self._layout.quadratic and self._layout.parameters.width(self._factor) == 1
        self._grids: dict[int, tuple[Floats, Floats] | None] = {}

    def _shapes(self, codes: Ints, centre: OwnMessages) -> list[Shape | None]:
        if len(new := np.setdiff1d(codes, list(self._grids))):
            self._grids |= zip(
                new.tolist(), replicate_grids(self._density, self._centre, self._grouping, new)
            )
        layout, predicted = self._layout, np.zeros(len(codes))
        if self._factor in layout.parameters.relations:
            effects = self._centre.gamma[0, layout.p + layout.further_columns[self._factor][codes, 0]]
            predicted = effects - own_parts(layout, self._factor, self._centre)[0, codes, 0]
        each = zip(map(self._grids.get, codes.tolist()), predicted, centre.H.ravel(), centre.t.ravel())
        return [grid and Shape(grid[0] - origin, grid[1], t / H, 1 / H) for grid, origin, H, t in each]  # type: ignore[misc]

    def _judge(self, sampled: Sampled, codes: Ints, *, reweight: bool) -> Ints | None:
        layout, grouping, draws, found = self._layout, self._grouping, sampled.draws + self._centre, None
        terms = self._density.read(replicate_terms, draws, grouping, grouping.marking(codes))
        both, roots = (
            own_messages(layout, grouping, terms, draws, codes),
            layout.parameters.root(sampled.draws.hyper, self._factor),
        )
        messages, centre = (OwnMessages(*(part[:, at] for part in both)) for at in (slice(-1), -1))
        if reweight and self._by_messages:
            found = Reweighted.of(codes, _message_likelihoods(messages, roots), sampled)
        elif reweight:
            found = self._reweighted(self._density, sampled, codes)
        weights = [sampled.weights] * len(codes) if found is None else found.weights
        shapes = self._shapes(codes, centre) if self._shaped else [None] * len(codes)
        relation = layout.parameters.relations.get(self._factor)
        for code, own, shape, *message in zip(codes, weights, shapes, *messages):
            if np.isfinite(own.sum()) and (shape or not self._shaped):
                given = roots if relation is None else roots / np.sqrt(relation.own_precisions[code])
                self.found[code] = message_conflict(OwnMessages(*message), given, own, shape)
        return None if found is None else found.table


class OfSeries(Simulation):
    """A message has a row and a column for each time, so it is found for only a few of each unit's draws."""

    def _batches(self, sampled: Sampled, codes: Ints) -> list[Ints]:
        each = len(sampled.draws) * self._layout.parameters.width(self._factor)
        return [codes[at] for at in slices(len(codes), _AT_ONCE // each)]

    def _judge(self, sampled: Sampled, codes: Ints, *, reweight: bool) -> Ints | None:
        layout, grouping, order = self._layout, self._grouping, np.lexsort(sampled.draws.hyper.T)
        found = self._reweighted(self._density, sampled, codes) if reweight else None
        count = int(np.clip(_MESSAGE_WORK // layout.parameters.width(self._factor) ** 3, *_MESSAGE_DRAWS))
        for code, own in zip(
            codes[:, None], [sampled.weights] * len(codes) if found is None else found.weights
        ):
            if np.isfinite(own.sum()):
                draws = sampled.draws[order[resample(own[order], count)]]
                terms = self._density.read(replicate_terms, draws, grouping, grouping.marking(code))
                message = OwnMessages(
                    *(part[0] for part in own_messages(layout, grouping, terms, draws, code))
                )
                roots = layout.parameters.root(draws.hyper, self._factor)
                self.found[code] = message_conflict(message, roots, np.full(count, 1 / count), None)
        return None if found is None else found.table
