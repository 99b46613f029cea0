"""The paper's reuse of projections, for a list of entries.

The list is contracted with all groups of modes but one, which is the left or the right projection
if there are two groups. That projection then serves every mode of its group. This is a dimension
tree of two levels (Kaya and Uçar 2018) over compressed fibres (Smith and Karypis 2015).

`_storage/entries.py` defines the groups. As in `_kernels/lists.py`, a table is a matrix with a
column for each component, and a term is a table with the row that each entry takes from it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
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

# The tables of the groups may hold this many numbers for each listed entry, or the minimum below.
_TABLE_NUMBERS_PER_ENTRY = 1
_MIN_TABLE_NUMBERS = 2**21

# A function that says what a pass contracts. It gives a value for each listed entry, or None for
# ones, and any sums over those entries that the pass should return too.
EntryValues = Callable[["Contraction"], tuple[Array | None, Sequence[float]]]


class Contraction:
    """The MTTKRPs and a model's values for one list of entries.

    Tables and projections are cached for as long as their operands stay the same objects. `tables`
    is a cache of the factors' tables that outlives this object.
    """

    def __init__(self, entries: Entries, tables: Memo | None = None) -> None:
        self.entries = entries
        self.kernel: ListKernel = list_kernel(
            entries.policy, entries.values.dtype, entries.coordinates.dtype
        )
        self._memo = Memo()
        self._tables = tables or Memo()
        self._shape = entries.shape
        self._group_of = {mode: group for group in entries.groups for mode in group.modes}
        n_combinations = 0
        for group in entries.groups:
            if group.combinations is not None:
                n_combinations += group.combinations.shape[1]
        # At a higher rank than this, the components are taken in batches to bound the tables.
        max_numbers = max(_TABLE_NUMBERS_PER_ENTRY * len(entries.values), _MIN_TABLE_NUMBERS)
        n_columns = max_numbers // (n_combinations + 1)
        self._max_columns = max(16, n_columns // 16 * 16)

    def product(self, mode: int, operands: Rows, values: Array | None) -> Array:
        """The MTTKRP of `mode`, R × I, for the list with these values, or with ones if None."""
        kernel = self.kernel
        width = len(operands[0])
        if width > self._max_columns:
            batches = self._batches_of_components(operands)
            return np.concatenate([self.product(mode, batch, values) for batch in batches])
        group = self._group_of[mode]
        if group.combinations is None:
            # The mode is a group by itself, so its projection is its MTTKRP.
            others = [other for other in self.entries.groups if other is not group]
            bands = self._bands(mode, group, others)
            if bands is not None:
                tables = [self._term(other, operands)[0] for other in others]
                return kernel.add_up_in_bands(bands, tables, values, width)
            return kernel.factor(self._projection(group, operands, values), width)
        # The projection depends on the operands outside the group, which is a run of modes.
        outside = *operands[: group.modes[0]], *operands[group.modes[-1] + 1 :]
        inputs: list[Any] = [group, values, *outside]
        projection = self._memo.get("projection", inputs, self._projection, group, operands, values)
        terms = [(projection, None), *self._member_terms(group, operands, skip=mode)]
        indices = group.combinations[mode - group.modes[0]]
        table = kernel.add_up(terms, None, indices, self._shape[mode])
        return kernel.factor(table, width)

    def model_values(self, model: Rows) -> Array:
        """A new array with a model's value at each entry."""
        count = len(self.entries.values)
        if len(model[0]) > self._max_columns:
            batches = self._batches_of_components(model)
            return sum(map(self.model_values, batches), np.zeros(count))
        terms = [self._term(group, model) for group in self.entries.groups]
        return self.kernel.model_values(terms, count)

    def _batches_of_components(self, factors: Rows) -> Iterator[Rows]:
        for start in range(0, len(factors[0]), self._max_columns):
            yield [factor[start : start + self._max_columns] for factor in factors]

    def _bands(self, mode: int, group: Group, others: list[Group]) -> Any:
        """The entries as the kernel sorts them for this mode, or None if sorting does not pay."""
        known = self.entries.bands
        if known is None:
            return None
        if mode not in known:
            indices = [other.index for other in others]
            known[mode] = self.kernel.bands(group.index, self._shape[mode], indices)
        return known[mode]

    def _projection(self, group: Group, operands: Rows, values: Array | None) -> Array:
        """The list contracted with all other groups: a table with a row for each combination."""
        terms = [self._term(other, operands) for other in self.entries.groups if other is not group]
        if group.combinations is None:
            size = self._shape[group.modes[0]]
        else:
            size = group.combinations.shape[1]
        return self.kernel.add_up(terms, values, group.index, size)

    def _term(self, group: Group, operands: Rows) -> Term:
        """The table of a group's Khatri-Rao product, with the row that each entry takes from it."""
        if group.combinations is None:
            return self._table(group.modes[0], operands), group.index
        factors = [operands[mode] for mode in group.modes]
        return self._memo.get(group.modes, factors, self._khatri_rao, group, operands), group.index

    def _khatri_rao(self, group: Group, operands: Rows) -> Array:
        """The Khatri-Rao product of a group's operands, only at the combinations that occur."""
        assert group.combinations is not None
        terms = self._member_terms(group, operands)
        return self.kernel.multiply_rows(terms, group.combinations.shape[1])

    def _member_terms(self, group: Group, operands: Rows, skip: int = -1) -> list[Term]:
        """For each mode of the group but `skip`, its table and the row of each combination."""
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
    """The `EntryValues` for contracting the data themselves."""
    return contraction.entries.values, ()


def ones(contraction: Contraction) -> tuple[None, Sequence[float]]:
    """The `EntryValues` for contracting the mask of the listed entries."""
    return None, ()


def products(
    tensor: ListTensor,
    operands: Rows,
    modes: Modes,
    entry_values: EntryValues = data_values,
    tables: Memo | None = None,
) -> tuple[list[Array], list[float]]:
    """One pass: the MTTKRPs for `modes` of the values that `entry_values` gives, and its sums.

    For a list in memory, `tables` caches the operands' tables for the next pass.
    """
    if tensor.only_list is None:
        tables = None
    compute = partial(_products_of_list, operands, modes, entry_values, tables)
    *results, sums = tensor.run(ListJob(compute))
    return [result.values for result in results], sums.values.tolist()


def _products_of_list(
    operands: Rows, modes: Modes, entry_values: EntryValues, tables: Memo | None, entries: Entries
) -> list[Projection]:
    contraction = Contraction(entries, tables)
    values, sums = entry_values(contraction)
    parts = entries.cut(operands)
    results = [Projection(contraction.product(mode, parts, values), (mode,)) for mode in modes]
    return [*results, Projection(np.array(sums, float), ())]


class ListSweep:
    """The counterpart of `sweep.Sweep` for a sparse tensor.

    The first channel of operands is contracted with the data, and an optional second one with ones
    at the listed entries.
    """

    def __init__(self, tensor: ListTensor) -> None:
        self._tensor = tensor
        # A list in memory keeps a `Contraction` for each channel, so projections are reused.
        self._contractions = []
        if tensor.only_list is not None:
            self._contractions = [Contraction(tensor.only_list), Contraction(tensor.only_list)]

    def products(self, mode: int, channels: Sequence[Rows]) -> list[Array]:
        """The MTTKRP of `mode` in each channel."""
        results = []
        for index, operands in enumerate(channels):
            entry_values = data_values if index == 0 else ones
            if self._contractions:
                contraction = self._contractions[index]
                values, _ = entry_values(contraction)
                product = contraction.product(mode, operands, values)
            else:
                (product,), _ = products(self._tensor, operands, (mode,), entry_values)
            results.append(product)
        return results
