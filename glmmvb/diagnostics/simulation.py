"""Marshall and Spiegelhalter's conflicts for some units of one factor, from draws of the globals."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from glmmvb._arrays import Floats, Ints, batch_inverse, slices
from glmmvb.diagnostics.cavity import cluster_slopes, each_cluster, touched_draws
from glmmvb.diagnostics.grouping import UnitGrouping
from glmmvb.diagnostics.inner_effects import OwnMessages, own_messages, own_parts
from glmmvb.diagnostics.replicates import Shape, by_hyper, message_conflict, unit_conflict
from glmmvb.diagnostics.reweighting import Reweighted, Stage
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
    def __init__(self, density: Density, grouping: UnitGrouping, condensed: Density | None = None) -> None:
        """`condensed` is a quicker density for the weights."""
        assert grouping.factor is not None
        self._density, self._grouping, self._factor = density, grouping, grouping.factor
        self._layout, self._quick = density.model.layout, condensed or density
        self.found = np.full((len(grouping.seen), 2), np.nan)
        """Each level's z and p, as last worked out."""
        self._known: dict[int, Floats] = {}
        """Some units' log-likelihoods at the draws that the next stage's begin with."""

    @abstractmethod
    def _judge(self, sampled: Sampled, codes: Ints, weights: Floats, *, left_out: bool) -> None:
        """Fill in `found`, from each unit's `weights`."""

    def _batches(self, sampled: Sampled, codes: Ints) -> list[Ints]:
        each = len(sampled.draws) * self._layout.parameters.width(self._factor) ** 2
        return [codes[at] for at in slices(len(codes), _AT_ONCE // each)]

    def _likelihoods(self, draws: Draws, codes: Ints) -> Floats:
        """(units, S)"""
        terms = self._quick.read(unit_terms, draws, self._grouping, self._grouping.marking(codes))
        return terms.log_likelihoods(self._layout, self._grouping, draws)

    def _messages(self, draws: Draws, codes: Ints) -> OwnMessages:
        """Of a further factor's units."""
        terms = self._density.read(replicate_terms, draws, self._grouping, self._grouping.marking(codes))
        return own_messages(self._layout, self._grouping, terms, draws, codes)

    def _cross_validate(self, stage: Stage, codes: Ints) -> Ints:
        sampled, known = stage.sampled, np.array([self._known.pop(code, ()) for code in codes.tolist()])
        values = np.hstack([known, self._likelihoods(sampled.draws[known.shape[1] :], codes)])
        found = Reweighted.of(codes, values, sampled)
        if (done := stage.ends(found.table)).any():
            self._judge(sampled, codes[done], found.weights[done], left_out=True)
        if stage.extended:
            self._known |= zip(codes[~done].tolist(), values[~done])
        return found.table

    def reweighting(self, stage: Stage, codes: Ints) -> Ints:
        """The sorted units' `Reweighted.table`. Those that end at this stage are cross-validated."""
        return np.concatenate(
            [self._cross_validate(stage, own) for own in self._batches(stage.sampled, codes)]
        )

    def given(self, sampled: Sampled, codes: Ints) -> None:
        """Judge them by the draws as they are: the whole fit's, or a refit's."""
        for own in self._batches(sampled, codes):
            self._judge(sampled, own, np.tile(sampled.weights, (len(own), 1)), left_out=False)


class OfClusters(Simulation):
    def _freed(self, unit: Shard, draws: Draws) -> Draws:
        """With its inner effects from their prior, as they are without it."""
        layout, owners = self._layout, self._grouping.owners
        if unit.sparse is not None and (owners[unit.sparse.touched] >= 0).any():
            rng = np.random.default_rng(0)
            for factor, columns in layout.further_columns.items():
                own = np.searchsorted(unit.sparse.touched, columns[owners[columns[:, 0]] == unit.codes[0]])
                noise = rng.standard_normal((len(draws), *own.shape))
                draws.gamma[:, layout.p + own] = noise @ layout.parameters.root(draws.hyper, factor).swapaxes(
                    1, 2
                )
        return draws

    def judge_one(self, unit: Shard, locals_: Locals, draws: Draws, weights: Floats, order: Ints) -> None:
        """For one of `each_cluster`, with its `touched_draws` and their `by_hyper` order."""
        layout, model = self._layout, self._density.model
        if not np.isfinite(weights.sum()):
            return
        if layout.quadratic:
            scales = self._density.integrand.curvature_scale(draws.hyper)[:, None]
            H, t = scales[:, None] * locals_.site[0], scales * cluster_slopes(unit, locals_, draws, layout.p)
            roots = layout.parameters.root(draws.hyper, layout.lead)
            self.found[unit.codes[0]] = message_conflict(OwnMessages(H, t, 0 * H), roots, weights, None)
        else:
            self.found[unit.codes[0]] = unit_conflict(model, unit, locals_, draws, weights, order)

    def _judge(self, sampled: Sampled, codes: Ints, weights: Floats, *, left_out: bool) -> None:
        order = by_hyper(sampled.draws)
        for unit, locals_ in self._density.read(each_cluster, self._grouping.marking(codes)):
            draws, own = (
                touched_draws(unit, sampled.draws, self._layout.p),
                np.searchsorted(codes, unit.codes[0]),
            )
            self.judge_one(
                unit, locals_, self._freed(unit, draws) if left_out else draws, weights[own], order
            )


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

    def _with_centre(self, sampled: Sampled, codes: Ints) -> OwnMessages:
        """Their messages at each draw, and then at the centre if the shapes need that."""
        return self._messages(sampled.draws + self._centre if self._shaped else sampled.draws, codes)

    def _by(self, messages: OwnMessages, sampled: Sampled, codes: Ints, weights: Floats) -> None:
        parameters, shapes = self._layout.parameters, [None] * len(codes)
        roots, relation = (
            parameters.root(sampled.draws.hyper, self._factor),
            parameters.relations.get(self._factor),
        )
        centre, drawn = (OwnMessages(*(part[:, at] for part in messages)) for at in (-1, slice(len(roots))))
        for code, own, shape, *message in zip(
            codes, weights, self._shapes(codes, centre) if self._shaped else shapes, *drawn
        ):
            if np.isfinite(own.sum()) and (shape or not self._shaped):
                given = roots if relation is None else roots / np.sqrt(relation.own_precisions[code])
                self.found[code] = message_conflict(OwnMessages(*message), given, own, shape)

    def _judge(self, sampled: Sampled, codes: Ints, weights: Floats, *, left_out: bool) -> None:
        self._by(self._with_centre(sampled, codes), sampled, codes, weights)

    def _cross_validate(self, stage: Stage, codes: Ints) -> Ints:
        if not self._by_messages:
            return super()._cross_validate(stage, codes)
        messages = self._with_centre(sampled := stage.sampled, codes)
        roots = self._layout.parameters.root(sampled.draws.hyper, self._factor)
        drawn = OwnMessages(*(part[:, : len(roots)] for part in messages))
        found = Reweighted.of(codes, _message_likelihoods(drawn, roots), sampled)
        if (done := stage.ends(found.table)).any():
            self._by(
                OwnMessages(*(part[done] for part in messages)), sampled, codes[done], found.weights[done]
            )
        return found.table


class OfSeries(Simulation):
    """A message has a row and a column for each time, so it is found for only a few of each unit's draws."""

    def _batches(self, sampled: Sampled, codes: Ints) -> list[Ints]:
        each = len(sampled.draws) * self._layout.parameters.width(self._factor)
        return [codes[at] for at in slices(len(codes), _AT_ONCE // each)]

    def _at(self, draws: Draws, codes: Ints, weights: Floats) -> None:
        roots = self._layout.parameters.root(draws.hyper, self._factor)
        for at in slices(len(codes), _AT_ONCE // roots.size):
            for code, own, *message in zip(codes[at], weights[at], *self._messages(draws, codes[at])):
                self.found[code] = message_conflict(OwnMessages(*message), roots, own, None)

    def _judge(self, sampled: Sampled, codes: Ints, weights: Floats, *, left_out: bool) -> None:
        count = int(
            np.clip(_MESSAGE_WORK // self._layout.parameters.width(self._factor) ** 3, *_MESSAGE_DRAWS)
        )
        finite, order = np.isfinite(weights.sum(axis=1)), by_hyper(sampled.draws)
        if len(order) <= count:
            self._at(sampled.draws, codes[finite], weights[finite])
            return
        for code, own in zip(codes[finite, None], weights[finite]):
            self._at(sampled.draws[order[resample(own[order], count)]], code, np.full((1, count), 1 / count))
