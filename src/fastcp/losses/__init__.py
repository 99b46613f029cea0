"""The losses that a fit can minimise. Today that is the squared loss alone.

A loss is one small class, which knows no solver. It may import `_gradients` and what lies below.
"""

from ._loss import Loss
from ._squared import Squared

__all__ = ["Loss", "Squared"]
