"""The losses that a fit can minimise, for the option `loss`.

A loss measures the misfit between one entry y of the data and the model's value m there. Give one
that has no parameter by its name: "squared", "poisson", "poisson_log", "bernoulli_odds",
"bernoulli_logit", "gamma", "rayleigh" or "huber". The classes here are the losses that take
arguments, and the base class for your own.

Each loss is one small class, which knows no solver, and one line in `_option.py`. This folder also
holds `cp_gradient`.
"""

from . import _option  # noqa: F401 - it tells pickle how to treat the losses
from ._counts import NegativeBinomial
from ._custom import Custom
from ._huber import Huber
from ._loss import Loss
from ._positive import Beta

__all__ = ["Beta", "Custom", "Huber", "Loss", "NegativeBinomial"]

for _name in __all__:
    # Pickles then name the public path, which stays put when private modules move.
    globals()[_name].__module__ = __name__
