"""The CP model."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from .._gradients.source import open_data
from .._inputs.align import Target
from .._inputs.export import as_cp_tensor
from .._inputs.indices import IndexedModes, check_indices_in, indices_at
from .._inputs.labels import Labels, check_labels, frozen
from .._inputs.models import check_model
from .._inputs.operands import gather_for
from .._inputs.packages import required
from .._storage.tiling import Grid, tile_shape
from .._threads.blas_hold import serial_blas
from .._utils.algebra import balanced_rows, float_type, outer_sum, values_at
from .._utils.printing import Summary
from .._utils.sizes import check_memory
from .._utils.types import Array, Mode, ModelLike, Shape, Table, TensorLike
from .._utils.validate import check_choice, check_flag, check_mode, format_shape
from .._utils.warnings import one_warning_each
from ..constraints._option import ConstraintsLike
from ..constraints._set import Ridge
from ..losses import Loss
from ..losses._option import LossLike, check_loss
from .archive import write_model
from .openfluor import write_openfluor
from .presentation import as_dataset, as_frames, describe_modes, scaled_factors, summary_page
from .scores import project_samples

if TYPE_CHECKING:
    import pandas
    import xarray

# The dense tensor is built in blocks of at most this many entries, and of fewer above rank 16.
_MAX_BLOCK_ENTRIES = 2**17


class CPModel(tuple[Any, Any]):
    """An immutable pair ``(weights, factors)``: Ŷ = Σ_r weights[r] · a_r ∘ b_r ∘ …

    Parameters
    ----------
    weights : array_like or None
        One number for each component; None means ones. If `factors` is left out, this is
        a whole model: a list of factors, a pair, or a TensorLy or pyttb model.
    factors : list of array_like
        One matrix for each mode, with a column for each component. They are copied. Tables
        bring the labels of their rows, unless `dims` is given.
    dims : sequence of str, optional
        The names of the modes.
    coords : mapping, optional
        Coordinates along the modes, by name.

    Examples
    --------
    >>> import fastcp
    >>> model = fastcp.CPModel([2.0], [[1, 2], [1, 0, 1]])
    >>> model.to_tensor()
    array([[2., 0., 2.],
           [4., 0., 4.]])
    """

    dims: tuple[str, ...] | None
    _coords: dict[str, Array]

    def __new__(
        cls,
        weights: ArrayLike | ModelLike | None,
        factors: Sequence[ArrayLike] | None = None,
        *,
        dims: Sequence[str] | None = None,
        coords: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        whole = weights if factors is None else _Pair(weights, factors)
        weights, matrices, labels = check_model("model", whole)
        if dims is None:
            dims = labels.dims
            if coords is None:
                coords = labels.keywords()["coords"]
        parts = [frozen(array, float_type(array.dtype)) for array in (weights, *matrices)]
        model = super().__new__(cls, (parts[0], parts[1:]))
        dims, checked = check_labels(dims, coords, model.shape)
        vars(model).update(dims=dims, _coords=checked)
        return model

    @property
    def weights(self) -> Array:
        return super().__getitem__(0)

    @property
    def factors(self) -> list[Array]:
        """An I × R matrix for each mode.

        The list is new each time, since TensorLy assigns into the list of a model that it starts
        from.
        """
        return list(super().__getitem__(1))

    @property
    def shape(self) -> Shape:
        return tuple(len(factor) for factor in self.factors)

    @property
    def rank(self) -> int:
        return len(self.weights)

    @property
    def coords(self) -> dict[str, Array]:
        """Coordinates by the name of the mode, for the modes that have them."""
        return dict(self._coords)

    @property
    def _labels(self) -> Labels:
        return Labels.of(self.dims, self._coords, len(self.shape))

    @cached_property
    def _indexed_modes(self) -> IndexedModes:
        """The index of each mode's labels, cached so that `predict` builds it only once."""
        return IndexedModes(self.shape, self._labels)

    def _target(self, samples: int | None = None) -> Target:
        """The labels and shape to which data are aligned. The mode `samples` may have any size."""
        shape = [None if mode == samples else size for mode, size in enumerate(self.shape)]
        return Target(self._labels, shape, samples=samples)

    def to_tensor(self) -> Array:
        """The sum of the components. It is built in blocks, in little more than its own size."""
        return self._dense(lambda values: values)

    def predict(self, indices: ArrayLike | None = None, *, at: Table | None = None) -> Array:
        """The expected value of the data.

        For most losses this is `to_tensor`. For the Bernoulli losses it is a probability, and for
        "poisson_log" and `NegativeBinomial` a mean count.

        Parameters
        ----------
        indices : array_like, optional
            An n × N array with the index of one entry in each row, counted from 0.
        at : table or dict of columns, optional
            Instead of `indices`: a column of labels for each mode, under the mode's name. Other
            columns are ignored. A mode without coordinates takes positions.

        Returns
        -------
        ndarray
            The whole tensor, or the n entries.

        Examples
        --------
        >>> import fastcp
        >>> fastcp.CPModel([2.0], [[1, 2], [1, 0, 1]]).predict([[0, 0], [1, 2]])
        array([2., 4.])
        """
        if at is not None and indices is not None:
            raise ValueError("indices and at are two ways to give the entries: pass only one")
        if at is None and indices is None:
            return self._dense(self._loss().predict)
        if at is None:
            advice = "predict(at=table) goes by labels" if self._coords else ""
            positions = check_indices_in("indices", indices, self._indexed_modes, advice)
        else:
            positions = indices_at("at", at, self._indexed_modes)
        return self._loss().predict(self._values_at(positions))

    def _values_at(self, positions: Array) -> Array:
        """The sum of the components at n × N positions. Only the rows in use are copied."""
        dtype = np.result_type(self.weights, *self.factors)
        if not len(positions):
            return np.empty(0, dtype)
        factors = self.factors
        coordinates = list(positions.T)
        for mode, factor in enumerate(factors):
            if len(positions) < len(factor):
                factors[mode] = factor[coordinates[mode]]
                coordinates[mode] = np.arange(len(positions))
        return values_at(balanced_rows(self.weights, factors, dtype), coordinates)

    def _loss(self) -> Loss:
        """The loss under which the model predicts and projects. A `CPResult` has its own."""
        return check_loss("squared")

    @serial_blas
    def _dense(self, function: Callable[[Array], Array]) -> Array:
        """The dense tensor, with an entrywise `function` applied to each block as it is built."""
        dtype = np.result_type(self.weights, *self.factors)
        what = f"the dense tensor of shape {format_shape(self.shape)}"
        check_memory(what, math.prod(self.shape) * dtype.itemsize)
        rows = balanced_rows(self.weights, self.factors, dtype)
        tensor = np.empty(self.shape, dtype)
        # Each block is shaped as a matrix of the first half of the modes against the second.
        left_modes = range(len(rows) // 2)
        block_entries = min(_MAX_BLOCK_ENTRIES, 16 * _MAX_BLOCK_ENTRIES // self.rank + 1)
        grid = Grid(self.shape, tile_shape(self.shape, left_modes, block_entries, 128))
        for number in range(len(grid)):
            box = grid[number]
            block = outer_sum([factor[:, cut] for factor, cut in zip(rows, box, strict=True)])
            tensor[box] = function(block)
        return tensor

    @one_warning_each()
    def project(
        self,
        Y_new: TensorLike,
        mode: Mode = 0,
        *,
        mask: TensorLike | None = None,
        nonneg: bool = False,
        constraints: ConstraintsLike | None = None,
        loss: LossLike | None = None,
        entry_weights: TensorLike | None = None,
        scale: Literal["norm", "max"] | None = None,
    ) -> Array:
        """The scores that fit new samples best, with the factors of the other modes held fixed.

        Parameters
        ----------
        Y_new : array_like
            Samples stacked along `mode`, or one sample without that mode. NaN is missing.
            Labelled data that have all of the model's labels and more, such as a wider range of
            wavelengths, are cut to the model's.
        mode : int or str
            The mode of the samples.
        mask : array_like, optional
            True where `Y_new` is observed.
        nonneg : bool
            Keep the scores non-negative.
        constraints : dict, optional
            As for the solvers. Those of `mode` apply to the scores, and the penalties of other
            modes shrink them. With ``fit.constraints``, samples are scored as in the fit.
        loss : str or object from `fastcp.losses`, optional
            By default the loss of the fit together with its ridge, or the squared loss for a
            plain model. If you give a loss, no ridge is used. A saved fit that does not record
            its `fixed_modes` is projected without a ridge too.
        entry_weights : array_like, optional
            As for the solvers, broadcast against `Y_new`.
        scale : {"norm", "max"}, optional
            Give the scores on the scale of `to_frames` with this option. With "max", a score is the
            height of the component's peak in that sample: the Fmax of fluorescence.

        Returns
        -------
        ndarray
            One row for each sample. The weights are included, so without `scale` the rows compare
            with ``model.factors[mode] * model.weights``. Dead components, below 1e-10 of the
            largest (1e-7 in single precision), score 0.

        Warns
        -----
        DegeneracyWarning
            If a sample has no data where a component lies, or its scores grow without bound.
        """
        mode = check_mode("mode", mode, len(self.shape), self.dims)
        if loss is None:
            loss = self._loss()
            ridge = self._ridge()
        else:
            loss = check_loss(loss)
            ridge = Ridge()
        nonneg = check_flag("nonneg", nonneg) or loss.nonneg
        if scale is not None:
            check_choice("scale", scale, ("norm", "max"))
        target = self._target(mode)._replace(cuts_wider=True)
        inputs = gather_for(target, "Y_new", Y_new, mask, entry_weights)
        data = open_data(inputs, np.result_type(*self.factors)).read()
        labels = self._labels.with_coordinates(mode, inputs.labels.coordinates[mode])
        scores = project_samples(
            self.weights, self.factors, data, mode, nonneg, constraints, labels, loss, ridge
        )
        if scale is None:
            return scores
        factors = self.factors
        factors[mode] = scores
        rescaled = scaled_factors(np.ones(self.rank), factors, mode, scale)[mode]
        return np.ascontiguousarray(rescaled, scores.dtype)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `load_model` reads, in this and in every later release.

        The model is written to a temporary file beside `path`, which is then renamed. The file
        therefore appears whole or not at all, and an old one survives any failure.

        Parameters
        ----------
        path : str or Path
            A name that ends in .mat gives a compressed MATLAB file (v7), and any other name a NumPy
            .npz archive without pickles. No suffix is added.

        Warns
        -----
        UserWarning
            If `path` has the suffix of a table, such as .csv or .xlsx, since no spreadsheet can
            open the file. If a loss or constraint of your own has attributes that cannot be saved.
            If Windows has `path` in use for over a second, in which case the old file is kept, and
            the warning gives the name of the new one. The next save that reaches `path` deletes
            that other file.
        """
        write_model(path, self.weights, self.factors, self._keywords())

    @one_warning_each()
    def to_openfluor(
        self,
        path: str | os.PathLike[str],
        *,
        emission: Mode = "emission",
        excitation: Mode = "excitation",
        **header: object,
    ) -> None:
        """Write the spectra as text for the OpenFluor database, which `load_model` reads too.

        Each spectrum gets a peak of 1, and the wavelengths are put in rising order. The format has
        no place for the scores. The file appears whole or not at all.

        Parameters
        ----------
        path : str or Path
        emission, excitation : int or str
            The two modes of the spectra. Their labels must be wavelengths in nm.
        **header
            Any of `name`, `creator`, `email`, `doi`, `reference`, `unit`, `toolbox`, `date`,
            `fluorometer`, `nSample`, `constraints`, `validation`, `methods`, `preprocess`,
            `sources`, `ecozones` and `description`. A list is joined by commas, and tabs and line
            breaks become spaces. `toolbox`, `date` and `nSample` are filled in unless you give
            them.

        Warns
        -----
        DataWarning
            If a spectrum has large negative loadings, which OpenFluor sets to zero.
        """
        write_openfluor(path, self.factors, self._labels, emission, excitation, header)

    def to_frames(
        self, *, weights_in: Mode = 0, scale: Literal["norm", "max"] = "norm"
    ) -> dict[Mode, pandas.DataFrame]:
        """A table of pandas for each mode, with its labels and a column for each component.

        Parameters
        ----------
        weights_in : int or str
            The mode that carries the size of the components, as a rule that of the samples.
        scale : {"norm", "max"}
            Whether the columns of the other modes have length 1, or a largest loading of 1. With
            "max", a score is the height of the component's peak in that sample: the Fmax of
            fluorescence.

        Returns
        -------
        dict
            By the names of the modes, or by their numbers if they have none.

        Examples
        --------
        >>> import fastcp
        >>> fastcp.CPModel([2.0], [[1, 2], [1, 4]]).to_frames(scale="max")[0].round(6).values
        array([[ 8.],
               [16.]])
        """
        weight_mode = check_mode("weights_in", weights_in, len(self.shape), self.dims)
        check_choice("scale", scale, ("norm", "max"))
        factors = scaled_factors(self.weights, self.factors, weight_mode, scale)
        return as_frames(factors, self._labels)

    def to_xarray(self) -> xarray.Dataset:
        """A Dataset of `weights` and `factor_0`, `factor_1`, …, with a dimension `component`."""
        return as_dataset(self.weights, self.factors, self._labels)

    def summary(self) -> str:
        """What was fitted and how well, and the size, the share and the peaks of each component."""
        return Summary.of(summary_page(self.weights, self.factors, self._labels, self._account()))

    def _account(self) -> list[str]:
        """The sentences that open the summary."""
        modes = describe_modes(self._labels, self.shape)
        return [f"A CP model of rank {self.rank}, with the modes {modes}."]

    def _repr_html_(self) -> str:
        return summary_page(self.weights, self.factors, self._labels, self._account()).html()

    def to_pyttb(self) -> Any:
        """The same model as a ``pyttb.ktensor``."""
        pyttb = required("pyttb", "to_pyttb")
        if any(np.iscomplexobj(array) for array in (self.weights, *self.factors)):
            raise TypeError("pyttb holds real models only, but this one is complex")
        factors = [np.array(factor, np.float64, order="F") for factor in self.factors]
        return pyttb.ktensor(factors, np.array(self.weights, np.float64))

    def to_tensorly(self) -> Any:
        """The same model as TensorLy's ``CPTensor``, with copies in TensorLy's current back end."""
        return as_cp_tensor(self.weights, self.factors)

    def _ridge(self) -> Ridge:
        """The ridge under which new samples are projected. A plain model has none."""
        return Ridge()

    def _keywords(self) -> dict[str, Any]:
        """The keyword arguments that, with the weights and factors, construct this model again."""
        return {"dims": self.dims, "coords": self.coords}

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    def __getitem__(self, index: Any) -> Any:
        return (self.weights, self.factors)[index]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CPModel):
            return False
        mine = (self.weights, *self.factors)
        theirs = (other.weights, *other.factors)
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable: cannot set {name!r}")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable: cannot delete {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._keywords()), (self.weights, self.factors)

    def __repr__(self) -> str:
        return f"CPModel(shape={format_shape(self.shape)}, rank={self.rank})"


class _Pair(NamedTuple):
    """Weights and factors that `check_model` cannot mistake for a list of two factors."""

    weights: Any
    factors: Any


# Pickles name the class by its public path, which stays valid when private modules move.
CPModel.__module__ = "fastcp"
