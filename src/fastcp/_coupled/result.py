"""The result of `cp_coupled`."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np

from .._inputs.export import as_index, factor_frame, label_text
from .._inputs.labels import Labels, frozen
from .._model.archive import BlockParts, write_model
from .._model.model import CPModel
from .._model.presentation import describe_modes, describe_outcome
from .._model.result import DETAILS, CPResult
from .._threads.blas_hold import serial_blas
from .._utils.printing import Page, Summary, in_words
from .._utils.types import Array, Mode, Modes, TensorLike
from .._utils.validate import check_choice, check_mode
from .._utils.warnings import one_warning_each
from .blocks import Key
from .layout import Layout
from .projection import FittedModel, project_samples

if TYPE_CHECKING:
    import pandas

_SHARED = (*DETAILS, "explained_variance", "coords", "rank")


class CoupledResult:
    """An immutable model of several blocks, in which modes of one name share a factor.

    It has the account of a `CPResult`, such as `converged` and `n_agreeing`. Its `rel_error`,
    `objective` and `ridge` refer to the weighted whole, scaled to norm 1.

    Attributes
    ----------
    factors : dict
        A matrix with unit columns for each name. The components fall in size over all blocks.
    weights : ndarray
        Blocks × components, in each block's units. A weight is negative only where no factor can
        take the sign.
    models : list or dict of CPModel
        The model of each block. It has the joined labels, and so also predicts the slices that the
        block lacks.
    rel_errors : list or dict of float
        The relative error of each block.
    modes : list or dict of tuple
        The names of each block's modes.
    dims : tuple of str
        All names.
    coords : dict
        The joined labels, for the names that have any.
    rank : int
    """

    __module__ = "fastcp"

    # The factors of the names and then the weights as one more, with the account and the labels.
    _table: CPResult
    # For each block: the numbers of its names, its key if the blocks were a dict, its relative
    # error, and the logarithm of what it was multiplied by in the weighted whole.
    _modes: tuple[Modes, ...]
    _keys: tuple[Key, ...] | None
    _errors: tuple[float, ...]
    _log_scales: Array

    def __init__(
        self,
        table: CPResult,
        modes: Sequence[Sequence[int]],
        keys: Sequence[Key] | None,
        errors: Sequence[float],
        log_scales: Sequence[float] | Array,
    ) -> None:
        vars(self).update(
            _table=table,
            _modes=tuple(tuple(map(int, own)) for own in modes),
            _keys=None if keys is None else tuple(keys),
            _errors=tuple(map(float, errors)),
            _log_scales=frozen(log_scales, float),
        )

    def __getattr__(self, name: str) -> Any:
        if name not in _SHARED:
            raise AttributeError(f"a CoupledResult has no attribute {name!r}")
        return getattr(self._table, name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_SHARED})

    @property
    def dims(self) -> tuple[str, ...]:
        return (self._table.dims or ())[:-1]

    @property
    def factors(self) -> dict[str, Array]:
        return dict(zip(self.dims, self._table.factors, strict=False))

    @property
    def weights(self) -> Array:
        return self._table.factors[-1]

    @property
    def models(self) -> Any:
        return self._by_block(self._models())

    @property
    def rel_errors(self) -> Any:
        return self._by_block(self._errors)

    @property
    def modes(self) -> Any:
        return self._by_block(self._names_by_block())

    @property
    def constraints(self) -> dict[str, Any]:
        """For each constrained name, a tuple of its constraints."""
        return {self.dims[mode]: own for mode, own in (self._table.constraints or {}).items()}

    @one_warning_each()
    @serial_blas
    def project(
        self,
        new_blocks: Sequence[TensorLike | None] | Mapping[Any, TensorLike | None],
        mode: Mode = 0,
    ) -> Array:
        """The scores that suit new samples best, with the other factors and the weights held.

        The blocks count as they did in the fit, whose ridge and bounds apply too.

        Parameters
        ----------
        new_blocks : list or dict
            The new samples in the blocks of the fit. A block in which they were not measured is
            None, or is left out of a dict. NaN is missing, and labels are joined as in the fit.
        mode : str or int
            The name of the samples' mode, or its place in `dims`.

        Returns
        -------
        ndarray
            One row for each sample, to be compared with ``factors[mode]``.

        Warns
        -----
        DegeneracyWarning
            If the data of a sample say almost nothing about some component.
        """
        mode = check_mode("mode", mode, len(self.dims), self.dims)
        model = FittedModel(
            self._layout(),
            dict(zip(self._block_keys(), self._models(), strict=True)),
            self._scaled_weights(),
            self._log_scales,
            self.ridge or 0.0,
        )
        return project_samples(model, new_blocks, mode).astype(self.weights.dtype)

    def to_frames(self, *, scale: Literal["norm", "max"] = "norm") -> dict[str, pandas.DataFrame]:
        """A table of pandas for each name, and then one of the weights, under "weights".

        Parameters
        ----------
        scale : {"norm", "max"}
            Whether the factors' columns have length 1, or a largest loading of 1. The weights
            hold all of the components' size either way.
        """
        factors = self._table.factors[:-1]
        weights = self.weights
        if check_choice("scale", scale, ("norm", "max")) == "max":
            columns = np.arange(self.rank)
            peaks = np.array([x[np.abs(x).argmax(axis=0), columns] for x in factors])
            factors = [factor / own for factor, own in zip(factors, peaks, strict=True)]
            weights = weights * np.array([peaks[list(own)].prod(axis=0) for own in self._modes])
        labels = self._table._labels
        frames = {
            name: factor_frame(factor, as_index(labels, mode, len(factor)))
            for mode, (name, factor) in enumerate(zip(self.dims, factors, strict=True))
        }
        keys = Labels(("block",), (np.array(self._block_keys(), object),))
        frames[name_of_weights(self.dims)] = factor_frame(weights, as_index(keys, 0, len(weights)))
        return frames

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model for `load_model`, as `CPModel.save` does."""
        table = self._table
        blocks = BlockParts(self._modes, self._keys, self._errors, self._log_scales.tolist())
        write_model(path, table.weights, table.factors, table._keywords(), blocks=blocks)

    def summary(self) -> str:
        """What was fitted and how well, and each component's weights and peaks."""
        return Summary.of(self._page())

    def _page(self) -> Page:
        titles = self._block_titles()
        account = [f"A coupled CP model of rank {self.rank}."]
        for title, model, error in zip(titles, self._models(), self._errors, strict=True):
            modes = describe_modes(model._labels, model.shape)
            account.append(f"{title}: {modes}, with a relative error of {error:#.4g}.")
        if self.constraints:
            account.append(f"It bounds {in_words(list(self.constraints))} at zero.")
        if self.ridge:
            account.append(f"It has a ridge of {self.ridge:.3g}.")
        account += describe_outcome(self._table, "weighted sum of squares")

        header = ["component", *(f"weight in {title}" for title in titles)]
        header += [f"peak in {name}" for name in self.dims]
        labels = self._table._labels
        peaks = [np.abs(factor).argmax(axis=0) for factor in self.factors.values()]
        cells = []
        for r in range(self.rank):
            weights = [f"{weight:#.4g}".rstrip(".") for weight in self.weights[:, r]]
            places = [label_text(labels, mode, int(own[r])) for mode, own in enumerate(peaks)]
            cells.append([str(r), *weights, *places])
        note = (
            "A weight is in the units of its block. A peak is the place of the largest loading in "
            "a mode."
        )
        return Page(header, cells, account, [note], len(self.dims))

    def _repr_html_(self) -> str:
        return self._page().html()

    def _block_keys(self) -> tuple[Key, ...]:
        return self._keys or tuple(range(len(self._modes)))

    def _block_titles(self) -> list[str]:
        return [key if isinstance(key, str) else f"block {key}" for key in self._block_keys()]

    def _by_block(self, items: Sequence[Any]) -> Any:
        """A list or a dict, as the blocks were."""
        return list(items) if self._keys is None else dict(zip(self._keys, items, strict=True))

    def _names_by_block(self) -> list[tuple[str, ...]]:
        return [tuple(self.dims[mode] for mode in own) for own in self._modes]

    def _models(self) -> list[CPModel]:
        factors = self.factors
        models = []
        for weights, names in zip(self.weights, self._names_by_block(), strict=True):
            coords = {name: own for name, own in self.coords.items() if name in names}
            models.append(CPModel(weights, [factors[x] for x in names], dims=names, coords=coords))
        return models

    def _rearranged(self, order: Array, signs: Array) -> CoupledResult:
        """The same models, with these signs, names × R, and then with the components in `order`."""
        factors = [x * own for x, own in zip(self.factors.values(), signs, strict=True)]
        factors.append(self.weights * np.array([signs[list(x)].prod(axis=0) for x in self._modes]))
        keywords = self._table._keywords()
        table = CPResult(self._table.weights, [x[:, order] for x in factors], **keywords)
        return CoupledResult(table, self._modes, self._keys, self._errors, self._log_scales)

    def _layout(self) -> Layout:
        return Layout(self._modes, self._table.constraints or ())

    def _scaled_weights(self) -> Array:
        """The weights in the weighted whole of norm 1."""
        # In two halves, since a whole scale may be out of the range of floats.
        half = np.exp(self._log_scales / 2)[:, None]
        return self.weights * half * half

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CoupledResult):
            return False
        return self._table == other._table and self.modes == other.modes

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a CoupledResult is immutable: cannot set {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return CoupledResult, (self._table, self._modes, self._keys, self._errors, self._log_scales)

    def __repr__(self) -> str:
        shapes = ", ".join(describe_modes(x._labels, x.shape) for x in self._models())
        account = repr(self._table).partition(", ")[2]
        return f"CoupledResult([{shapes}], {account}"


def name_of_weights(names: Collection[str]) -> str:
    """The name under which the weights stand beside the factors of these names."""
    name = "weights"
    while name in names:
        name += "_"
    return name
