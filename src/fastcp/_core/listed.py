"""The paper's reuse of projections, for a list of entries.

The list is contracted with all groups of modes but one, which is the left or the right projection
if there are two groups. That projection then serves every mode of its group. This is a dimension
tree of two levels (Kaya and Uçar 2018) over compressed fibres (Smith and Karypis 2015).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._kernels.lists import ListKernel, Term
from .._kernels.twins import list_kernel
from .._storage.block import Projection
from .._storage.entries import Entries, Group, ListJob
from .._storage.lists import ListTensor
from .._utils.memo import Memo
from .._utils.types import Array, Modes, Rows

# The numbers that the tables of the groups may hold at once: for each entry, and at least.
_TABLE_SHARE = 1
_MIN_ROOM = 2**21

# The value that each entry is contracted with, or None for ones, and some numbers that add up.
Weigh = Callable[["Contraction"], tuple[Array | None, Sequence[float]]]


class Contraction:
    """Products of one list. What they need is kept while their operands stay the same objects."""

    def __init__(self, entries: Entries, tables: Memo | None = None) -> None:
        self.entries = entries
        self.kernel: ListKernel = list_kernel(
            entries.policy, entries.values.dtype, entries.coordinates.dtype
        )
        self._memo = Memo()
        self._tables = tables or Memo()
        self._shape = entries.shape
        self._group_of = {mode: group for group in entries.groups for mode in group.modes}
        combinations = sum(
            g.combinations.shape[1] for g in entries.groups if g.combinations is not None
        )
        room = max(_TABLE_SHARE * len(entries.values), _MIN_ROOM)
        self._max_columns = max(16, room // (combinations + 1) // 16 * 16)

    def product(self, mode: int, operands: Rows, values: Array | None) -> Array:
        """The MTTKRP of the entries with these values, or with ones."""
        kernel = self.kernel
        width = len(operands[0])
        if width > (step := self._max_columns):
            parts = ([x[start : start + step] for x in operands] for start in range(0, width, step))
            return np.concatenate([self.product(mode, part, values) for part in parts])
        group = self._group_of[mode]
        if group.combinations is None:
            others = [other for other in self.entries.groups if other is not group]
            if (bands := self._bands(mode, group, others)) is not None:
                tables = [self._term(other, operands)[0] for other in others]
                return kernel.add_up_in_bands(bands, tables, values, width)
            return kernel.factor(self._projection(group, operands, values), width)
        # The groups are runs of neighbouring modes.
        outside = *operands[: group.modes[0]], *operands[group.modes[-1] + 1 :]
        inside: list[Any] = [group, values, *outside]
        projection = self._memo.get("projection", inside, self._projection, group, operands, values)
        terms = [(projection, None), *self._members(group, operands, mode)]
        target = group.combinations[mode - group.modes[0]]
        table = kernel.add_up(terms, None, target, self._shape[mode])
        return kernel.factor(table, width)

    def model_values(self, model: Rows) -> Array:
        """A new array with a model's value at each entry."""
        step, count = self._max_columns, len(self.entries.values)
        if (width := len(model[0])) > step:
            parts = ([x[start : start + step] for x in model] for start in range(0, width, step))
            return sum(map(self.model_values, parts), np.zeros(count))
        return self.kernel.model_values([self._term(g, model) for g in self.entries.groups], count)

    def _bands(self, mode: int, group: Group, others: list[Group]) -> Any:
        if (known := self.entries.bands) is None:
            return None
        if mode not in known:
            indices = [other.index for other in others]
            known[mode] = self.kernel.bands(group.index, self._shape[mode], indices)
        return known[mode]

    def _projection(self, group: Group, operands: Rows, values: Array | None) -> Array:
        terms = [self._term(other, operands) for other in self.entries.groups if other is not group]
        size = (
            self._shape[group.modes[0]]
            if group.combinations is None
            else group.combinations.shape[1]
        )
        return self.kernel.add_up(terms, values, group.index, size)

    def _term(self, group: Group, operands: Rows) -> Term:
        """The Khatri-Rao product of a group's factors, at the combinations that occur."""
        if group.combinations is None:
            return self._table(group.modes[0], operands), group.index
        factors = [operands[mode] for mode in group.modes]
        return self._memo.get(group.modes, factors, self._khatri_rao, group, operands), group.index

    def _khatri_rao(self, group: Group, operands: Rows) -> Array:
        assert group.combinations is not None
        return self.kernel.multiply_rows(
            self._members(group, operands), group.combinations.shape[1]
        )

    def _members(self, group: Group, operands: Rows, skip: int = -1) -> list[Term]:
        assert group.combinations is not None
        terms: list[Term] = []
        for place, mode in enumerate(group.modes):
            if mode != skip:
                terms.append((self._table(mode, operands), group.combinations[place]))
        return terms

    def _table(self, mode: int, operands: Rows) -> Array:
        return self._tables.get(mode, [operands[mode]], self._new_table, operands[mode])

    def _new_table(self, factor: Array) -> Array:
        return self.kernel.table(np.asarray(factor, self.entries.values.dtype))


def data_values(contraction: Contraction) -> tuple[Array, Sequence[float]]:
    return contraction.entries.values, ()


def ones(contraction: Contraction) -> tuple[None, Sequence[float]]:
    return None, ()


def products(
    tensor: ListTensor,
    operands: Rows,
    modes: Modes,
    weigh: Weigh = data_values,
    tables: Memo | None = None,
) -> tuple[list[Array], list[float]]:
    """One pass: the MTTKRPs, for some modes, of the values that `weigh` gives, and its sums.

    For a list in memory, `tables` keeps those of the factors for the next pass.
    """
    tables = None if tensor.only_list is None else tables
    compute = partial(_products_of_list, operands, modes, weigh, tables)
    *results, sums = tensor.run(ListJob(compute))
    return [result.values for result in results], sums.values.tolist()


def _products_of_list(
    operands: Rows, modes: Modes, weigh: Weigh, tables: Memo | None, entries: Entries
) -> list[Projection]:
    contraction = Contraction(entries, tables)
    (values, sums), parts = weigh(contraction), entries.cut(operands)
    results = [Projection(contraction.product(mode, parts, values), (mode,)) for mode in modes]
    return [*results, Projection(np.array(sums, float), ())]


class ListSweep:
    """`Sweep` for a list. The second channel is contracted with ones at the listed entries."""

    def __init__(self, tensor: ListTensor) -> None:
        self._tensor = tensor
        entries = tensor.only_list
        self._channels = [] if entries is None else [Contraction(entries), Contraction(entries)]

    def products(self, mode: int, channels: Sequence[Rows]) -> list[Array]:
        results = []
        for place, operands in enumerate(channels):
            weigh = ones if place else data_values
            if self._channels:
                contraction = self._channels[place]
                results.append(contraction.product(mode, operands, weigh(contraction)[0]))
            else:
                results.append(products(self._tensor, operands, (mode,), weigh)[0][0])
        return results
