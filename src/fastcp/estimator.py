"""CP as a scikit-learn transformer. It needs scikit-learn 1.6 or later."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ._analysis.diagnostics import explained_variance
from ._inputs.adapt import adapt, is_plain, labels_of_table
from ._inputs.labels import Operand
from ._inputs.tables import with_index_restored
from ._methods.cp import cp
from ._model.result import CPResult
from ._utils.types import Array, Mode, TensorLike
from ._utils.validate import as_numbers, check_factor
from ._utils.warnings import one_warning_each
from .constraints import L1, Constraint, NonNegative
from .constraints._option import ConstraintsLike
from .losses._criteria import allows_negative
from .losses._option import LossLike, check_loss

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "fastcp.estimator needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

__all__ = ["CP"]


class CP(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Reduce each sample, a slice along mode 0, to its scores on the components of a CP model.

    Parameters
    ----------
    rank : int
        The number of components, and so of features that come out.
    loss, nonneg, constraints, ridge, init, n_starts, tol, max_iter
        As for `fastcp.cp`.
    random_state, rng : int or numpy.random.Generator, optional
        Two names for the source of random starts. Without either, fits are repeatable.

    Attributes
    ----------
    model_ : CPResult
        The fit to the training samples.
    n_iter_ : int
    n_features_in_ : int
        The size of mode 1, as scikit-learn counts it.

    Examples
    --------
    >>> import numpy as np
    >>> from fastcp.estimator import CP
    >>> X = np.random.default_rng(0).random((30, 5, 6))
    >>> CP(2, nonneg=True).fit(X[:20]).transform(X[20:]).shape
    (10, 2)
    """

    def __init__(
        self,
        rank: int = 2,
        *,
        loss: LossLike = "squared",
        nonneg: bool | Sequence[Mode] = False,
        constraints: ConstraintsLike | None = None,
        ridge: Any = None,
        init: Any = "auto",
        n_starts: int | None = None,
        tol: float | None = None,
        max_iter: int = 1000,
        random_state: Any = None,
        rng: Any = None,
    ) -> None:
        self.rank = rank
        self.loss = loss
        self.nonneg = nonneg
        self.constraints = constraints
        self.ridge = ridge
        self.init = init
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.rng = rng

    @one_warning_each()
    def fit(self, X: TensorLike, y: object = None) -> Self:
        """Fit the model. `X` has order 2 or more, and NaN is missing. `y` is not used."""
        options = self.get_params(deep=False)
        seed = options.pop("random_state")
        if seed is not None:
            if self.rng is not None:
                raise ValueError("random_state and rng are two names for one thing: give only one")
            options["rng"] = seed
        X = self._checked(X, reset=True)
        _refuse_constraints_across_samples(self.constraints, X)
        self.model_ = cp(X, progress=False, **options)
        self.n_iter_ = self.model_.n_iter
        self._n_features_out = self.model_.rank
        return self

    @one_warning_each()
    def transform(self, X: TensorLike) -> Array:
        """The scores of the samples, with the weights included: see `CPModel.project`."""
        check_is_fitted(self)
        return self.model_.project(
            self._checked(X, reset=False), constraints=self.model_.constraints
        )

    def inverse_transform(self, X: ArrayLike) -> Array:
        """The expected data of samples that have these scores."""
        check_is_fitted(self)
        return self._with_scores(check_factor("X", X, None, self.model_.rank)).predict()

    @one_warning_each()
    def score(self, X: TensorLike, y: object = None) -> float:
        """The explained variance, or deviance, of samples that get their own best scores.

        More components always explain more, so it cannot choose the rank. For that use
        `fastcp.cross_validate`, or the score of a later step of a pipeline.
        """
        return explained_variance(
            self._checked(X, reset=False), self._with_scores(self.transform(X))
        )

    def _with_scores(self, scores: Array) -> CPResult:
        """The fitted model with these scores as its factor of mode 0, and weights of 1."""
        labels = self.model_._labels.with_coordinates(0, None)
        keywords = self.model_._keywords() | labels.keywords()
        return CPResult(None, [scores, *self.model_.factors[1:]], **keywords)

    def _checked(self, X: Any, reset: bool) -> Any:
        """`X` as an `Operand`. `reset` is True in `fit`, as in scikit-learn's `validate_data`.

        Plain arrays and tables get scikit-learn's validation. Labelled, sparse and stored tensors
        bypass it, since it would convert them.
        """
        X = with_index_restored(X)
        if isinstance(X, list | tuple) and is_plain(X):
            # Convert a list here, since scikit-learn would drop the masks of masked samples. A list
            # that is not numeric is left for scikit-learn's own error.
            with suppress(TypeError, ValueError):
                X = as_numbers("X", X)
        if not is_plain(X):
            X = adapt("X", X)
        n_axes = len(getattr(X, "shape", ()))
        if not reset and n_axes > 1 and n_axes == len(self.model_.shape) - 1:
            raise ValueError(
                f"X must have the samples in mode 0, but has shape {tuple(X.shape)}, with one mode "
                "too few: give a single sample as X[None]"
            )
        if isinstance(X, Operand):
            if reset:
                self.__dict__.pop("feature_names_in_", None)
                self.n_features_in_ = X.shape[1] if len(X.shape) > 1 else 1
            return X
        dtypes = [np.float64, np.float32]
        values = validate_data(
            self,
            X,
            reset=reset,
            dtype=dtypes,
            accept_sparse=["coo", "csr", "csc"],
            allow_nd=True,
            ensure_all_finite="allow-nan",
        )
        if self._refuses_negative() and (values < 0).sum():
            raise ValueError(
                f"Negative values in data passed to CP: the loss {self.loss!r} does not allow them"
            )
        # The labels are kept for alignment, since scikit-learn checks only headings that are text.
        return Operand(adapt("X", values).values, labels_of_table(X, values.ndim))

    def _refuses_negative(self) -> bool:
        # scikit-learn reads the tags before `fit` has checked the loss, which may be invalid.
        with suppress(TypeError, ValueError):
            return not allows_negative(check_loss(self.loss))
        return False

    def __sklearn_is_fitted__(self) -> bool:
        # The default test would be fooled by `n_features_in_`, which even a failed fit sets.
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.input_tags.positive_only = self._refuses_negative()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _refuse_constraints_across_samples(constraints: Any, X: Operand) -> None:
    """Refuse a constraint on mode 0 that would couple the scores of different samples."""
    if not isinstance(constraints, Mapping):
        return
    # Mode 0 can be given by its number, by its negative number, or by its name.
    for key in (0, -len(X.shape), *(X.labels.dims or ())[:1]):
        given = constraints.get(key, [])
        items = given if isinstance(given, list | tuple) else [given]
        for item in items:
            if isinstance(item, Constraint) and not isinstance(item, NonNegative | L1):
                raise ValueError(
                    f"{type(item).__name__} on mode 0 would make the scores of a sample depend on "
                    "the other samples: a transformer takes only NonNegative and L1 there"
                )
