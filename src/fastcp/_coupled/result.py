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
from .signs import products_by_block

if TYPE_CHECKING:
    import pandas

# The attributes that a `CoupledResult` takes from the `CPResult` that stores it.
_DELEGATED = (*DETAILS, "explained_variance", "coords", "rank")


class CoupledResult:
    """An immutable model of several blocks, in which modes of one name share a factor.

    It has the attributes of a `CPResult` that describe the fit, such as `converged` and
    `n_agreeing`. Its `rel_error`, `objective` and `ridge` refer to all blocks together, weighted by
    `block_weights` and scaled to a total norm of 1.

    Attributes
    ----------
    factors : dict
        A matrix with unit columns for each mode, by its name. The components are sorted by their
        norm over all blocks, the largest first.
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
        The names of all modes.
    coords : dict
        The joined labels, for the modes that have any.
    rank : int
    """

    __module__ = "fastcp"

    # The storage for the labels, the record of the fit, and the factors. Those of the modes are
    # followed by the weights, blocks × R, as one more. It is not the model of any tensor.
    _table: CPResult
    # For each block: the mode of each axis, its key if the blocks were a dict, its relative error,
    # and the logarithm of the number by which the joint problem multiplies it.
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
            _modes=tuple(tuple(map(int, block_modes)) for block_modes in modes),
            _keys=None if keys is None else tuple(keys),
            _errors=tuple(map(float, errors)),
            _log_scales=frozen(log_scales, float),
        )

    def __getattr__(self, name: str) -> Any:
        if name not in _DELEGATED:
            raise AttributeError(f"a CoupledResult has no attribute {name!r}")
        return getattr(self._table, name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_DELEGATED})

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
        """For each constrained mode, by its name, a tuple of its constraints."""
        by_number = self._table.constraints or {}
        return {self.dims[mode]: constraints for mode, constraints in by_number.items()}

    @one_warning_each()
    @serial_blas
    def project(
        self,
        new_blocks: Sequence[TensorLike | None] | Mapping[Any, TensorLike | None],
        mode: Mode = 0,
    ) -> Array:
        """Fit the scores of new samples, with the other factors and the weights fixed.

        The blocks are weighted as they were in the fit, whose ridge and `nonneg` apply too.

        Parameters
        ----------
        new_blocks : list or dict
            The new samples in the blocks of the fit. A block in which they were not measured is
            None, or is left out of a dict. NaN is missing, and labels are joined as in the fit.
        mode : str or int
            The name of the samples' mode, or its position in `dims`.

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
        """Return a pandas table for each mode, and then one of the weights, under "weights".

        Parameters
        ----------
        scale : {"norm", "max"}
            Whether the factors' columns have length 1, or a largest loading of 1. The weights
            make up for the choice, so the model is the same.
        """
        factors = self._table.factors[:-1]
        weights = self.weights
        if check_choice("scale", scale, ("norm", "max")) == "max":
            components = np.arange(self.rank)
            peaks = [factor[np.abs(factor).argmax(axis=0), components] for factor in factors]
            factors = [factor / peak for factor, peak in zip(factors, peaks, strict=True)]
            weights = weights * products_by_block(self._modes, np.array(peaks))
        frames = {}
        for mode, (name, factor) in enumerate(zip(self.dims, factors, strict=True)):
            frames[name] = factor_frame(factor, as_index(self._table._labels, mode, len(factor)))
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
        lines = [f"A coupled CP model of rank {self.rank}."]
        for title, model, error in zip(titles, self._models(), self._errors, strict=True):
            modes = describe_modes(model._labels, model.shape)
            lines.append(f"{title}: {modes}, with a relative error of {error:#.4g}.")
        if self.constraints:
            nonneg_modes = in_words(list(self.constraints))
            lines.append(f"The loadings of {nonneg_modes} are constrained to be non-negative.")
        if self.ridge:
            lines.append(f"It has a ridge of {self.ridge:.3g}.")
        lines += describe_outcome(self._table, "weighted sum of squares")

        header = ["component", *(f"weight in {title}" for title in titles)]
        header += [f"peak in {name}" for name in self.dims]
        labels = self._table._labels
        peaks = [np.abs(factor).argmax(axis=0) for factor in self.factors.values()]
        cells = []
        for r in range(self.rank):
            weights = [f"{weight:#.4g}".rstrip(".") for weight in self.weights[:, r]]
            peak_labels = [
                label_text(labels, mode, int(indices[r])) for mode, indices in enumerate(peaks)
            ]
            cells.append([str(r), *weights, *peak_labels])
        note = (
            "A weight is in the units of its block. A peak is the place of the largest loading in "
            "a mode."
        )
        return Page(header, cells, lines, [note], len(self.dims))

    def _repr_html_(self) -> str:
        return self._page().html()

    def _block_keys(self) -> tuple[Key, ...]:
        return self._keys or tuple(range(len(self._modes)))

    def _block_titles(self) -> list[str]:
        return [key if isinstance(key, str) else f"block {key}" for key in self._block_keys()]

    def _by_block(self, items: Sequence[Any]) -> Any:
        """Return one item for each block, in a list or a dict as the blocks were given."""
        return list(items) if self._keys is None else dict(zip(self._keys, items, strict=True))

    def _names_by_block(self) -> list[tuple[str, ...]]:
        return [tuple(self.dims[mode] for mode in modes) for modes in self._modes]

    def _models(self) -> list[CPModel]:
        factors = self.factors
        models = []
        for weights, names in zip(self.weights, self._names_by_block(), strict=True):
            coords = {name: labels for name, labels in self.coords.items() if name in names}
            models.append(
                CPModel(weights, [factors[name] for name in names], dims=names, coords=coords)
            )
        return models

    def _rearranged(self, order: Array, signs: Array) -> CoupledResult:
        """Return an equivalent model, with the factors times `signs`, modes × R, then reordered."""
        pairs = zip(self.factors.values(), signs, strict=True)
        factors = [factor * mode_signs for factor, mode_signs in pairs]
        factors.append(self.weights * products_by_block(self._modes, signs))
        reordered = [factor[:, order] for factor in factors]
        table = CPResult(self._table.weights, reordered, **self._table._keywords())
        return CoupledResult(table, self._modes, self._keys, self._errors, self._log_scales)

    def _layout(self) -> Layout:
        return Layout(self._modes, self._table.constraints or ())

    def _scaled_weights(self) -> Array:
        """Return the weights, blocks × R, on the scale of the joint problem."""
        # The square root is applied twice, since the scale itself may overflow or underflow.
        root_scales = np.exp(self._log_scales / 2)[:, None]
        return self.weights * root_scales * root_scales

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CoupledResult):
            return False
        return self._table == other._table and self.modes == other.modes

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a CoupledResult is immutable: cannot set {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return CoupledResult, (self._table, self._modes, self._keys, self._errors, self._log_scales)

    def __repr__(self) -> str:
        shapes = ", ".join(describe_modes(model._labels, model.shape) for model in self._models())
        details = repr(self._table).partition(", ")[2]
        return f"CoupledResult([{shapes}], {details}"


def name_of_weights(names: Collection[str]) -> str:
    """Return "weights", with underscores added until it differs from the name of every mode."""
    name = "weights"
    while name in names:
        name += "_"
    return name
