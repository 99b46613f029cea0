"""Whether separate fits of two halves of the samples find the same components."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._utils.algebra import unit_factors
from .._utils.types import Array
from .._utils.validate import check_rng
from .._utils.warnings import no_warnings
from .comparison import Comparison
from .interfaces import Samples
from .kinds import view_of
from .similarity import match_components

# From this congruence on, two components count as equal (Lorenzo-Seva and ten Berge 2006).
REPLICATION_THRESHOLD = 0.95
N_SPLITS = 3
_MIN_SAMPLES = 4
# Below this congruence between the halves, a component is not the same one in both.
_LOST_CONGRUENCE = 0.5
# A lost component rests on one sample if that sample has this share of its squared scores.
_LONE_SHARE = 0.6
# The user never sees the fits of these halves, so they can be rough, unless options say otherwise.
_DEFAULTS = {"tol": 1e-6, "n_starts": 8}


class Replication(NamedTuple):
    """The evidence of the halves on one rank."""

    # For each split, the congruence of the component that comes back worst.
    by_split: tuple[float, ...] = ()
    # A sample on which a component rests alone.
    lone_sample: int | None = None


class Halves:
    """The same splits of the `present` samples for every rank, as `split_half` would draw them."""

    def __init__(self, samples: Samples, present: Array, options: Any) -> None:
        self._samples = samples
        self.mode = samples.mode
        self._present = present
        seed = options.get("rng")
        # A copy, since how much the fits of all samples draw must not change the halves.
        self._rng = copy.deepcopy(check_rng(0 if seed is None else seed))
        self._splits = list(random_splits(present, N_SPLITS, copy.deepcopy(self._rng)))
        self._changes: dict[str, Any] = {"progress": False, "callback": None}
        for name, default in _DEFAULTS.items():
            if options.get(name) is None:
                self._changes[name] = default

    def replication_of(self, fit: Any, has_added_ridge: bool) -> Replication:
        """Fit the halves at the rank of `fit`, a fit of all samples, and compare their components.

        The halves do not start from `fit`. It only gives the order of the components, and the
        scores in which a lone sample is sought.
        """
        view = view_of(fit)
        if len(self._present) < _MIN_SAMPLES or not view.has_unique_components:
            return Replication()
        changes = self._changes
        if has_added_ridge:
            # Half of the data would need a ridge too, which each fit would first have to find out.
            changes = changes | {"ridge": fit.ridge / 2}
        by_split = []
        for split in self._splits:
            try:
                first, second = (self._fit(half, fit.rank, changes) for half in split)
            except ValueError:
                # These options suit all samples, so a half is too small for them, or all zero.
                return Replication()
            by_split.append(congruences(fit, first, second, self.mode))
            # Once most splits have passed, or most have failed, no further one can change that.
            n_passed = int(np.count_nonzero(np.min(by_split, axis=1) >= REPLICATION_THRESHOLD))
            if max(n_passed, len(by_split) - n_passed) > N_SPLITS / 2:
                break
        scores = view.loadings.factors[self.mode]
        lone_sample = _lone_sample(scores, np.median(by_split, axis=0))
        return Replication(tuple(np.min(by_split, axis=1).tolist()), lone_sample)

    def _fit(self, half: Array, rank: int, changes: dict[str, Any]) -> Any:
        rng = copy.deepcopy(self._rng)
        with no_warnings():
            return self._samples.fit(half, rank, "one half", rng=rng, **changes)


def random_splits(
    samples: Array, n_splits: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Pairs of halves, each with its samples in their original order."""
    for _ in range(n_splits):
        first, second = np.array_split(rng.permutation(samples), 2)
        yield np.sort(first), np.sort(second)


def congruences(reference: Any, first: Any, second: Any, mode: int) -> Array:
    """The congruence of each component between two fits, in all modes but `mode`.

    The components are in the order of their partners in the model `reference`.
    """
    comparison = Comparison(view_of(first), view_of(second), mode)
    _, scores = comparison.cosines_and_scores(consider_weights=False)
    between = scores[comparison.best_pairs(scores)]
    return between[match_components(reference, first, skip_mode=mode).order]


def _lone_sample(scores: Array, congruences: Array) -> int | None:
    """The sample that dominates a component which the halves do not share, if there is one."""
    (directions,), _ = unit_factors([scores], np.dtype(complex))
    shares = np.abs(directions) ** 2
    is_dominated = shares.max(axis=1) > _LONE_SHARE
    lone = np.flatnonzero((congruences < _LOST_CONGRUENCE) & is_dominated)
    return int(shares[lone[0]].argmax()) if len(lone) else None
