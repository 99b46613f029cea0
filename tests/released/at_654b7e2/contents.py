"""All that an object of commit 654b7e2 holds, as plain data for JSON."""

import numpy as np

import fastcp
from fastcp.constraints import Constraint
from fastcp.losses import Loss

from ..at_24f7d98 import contents as earlier

_ADDED = {
    "CPResult": "fixed_modes",
    "CrossValidation": "guarded_errors baseline_errors",
    "Preprocessing": "sizes",
    "RankReport": "plausible",
    "RankRow": "replication lone_sample",
    "SplitHalf": "congruences worst",
}
MEMBERS = {kind: f"{names} {_ADDED.get(kind, '')}" for kind, names in earlier.MEMBERS.items()}
MEMBERS |= {
    "ComponentMatch": "order congruences score aligned modes",
    "OutlierReport": "indices residuals leverages fit mode residual_cutoff",
    "Parafac2Result": f"{MEMBERS['CPResult']} row_coords",
    "LogExponential": "nonneg",
    "ZeroIn": "start stop",
}


# A user's own constraint and loss. Pickles and saved models name them.
class ZeroIn(Constraint):
    def __init__(self, start, stop):
        self.start = start
        self.stop = stop

    def nearest(self, column):
        column[self.start : self.stop] = 0
        return column


class LogExponential(Loss):
    def value(self, y, m):
        return m + y * np.exp(-m)

    def derivative(self, y, m):
        return 1 - y * np.exp(-m)

    def predict(self, m):
        return np.exp(m)


def kind_of(value):
    if type(value).__name__ in MEMBERS:
        return type(value).__name__
    return earlier.kind_of(value)


def contents(value):
    if kind := kind_of(value):
        names = MEMBERS[kind].split()
        if hasattr(value, "model_"):
            names += ["model_", "n_iter_", "n_features_in_"]
        return {kind: {name: contents(getattr(value, name)) for name in names}}
    if isinstance(value, dict):
        return {repr(key): contents(item) for key, item in value.items()}
    if isinstance(value, list):
        return {"list": [contents(item) for item in value]}
    if isinstance(value, tuple):
        return {"tuple": [contents(item) for item in value]}
    if hasattr(value, "_repr_html_"):
        return {"summary": {"text": str(value), "html": value._repr_html_()}}
    return earlier.contents(value)


def answers(value):
    """What an object works out from what it holds, as flat lists. Last digits may differ.

    No solver runs here, since a later release may find another model.
    """
    found = {}
    if isinstance(value, fastcp.CPModel):
        found["frames"] = np.concatenate(list(value.to_frames(scale="max").values()))
    if isinstance(value, fastcp.Parafac2Result):
        found["to_slices"] = np.concatenate(value.to_slices())
        found["explained_variance"] = value.explained_variance
        found["frames"] = np.concatenate(list(value.to_frames().values()))
    if isinstance(value, fastcp.OutlierReport):
        found["leverage_cutoff"] = value.leverage_cutoff
        found["residual_cutoffs"] = value.residual_cutoffs
        found["frame"] = value.to_frame()[["residual", "leverage", "suspect"]].astype(float)
    if isinstance(value, fastcp.ComponentMatch):
        found["frame"] = value.to_frame()[["partner", "congruence"]]
    # A complex number is listed as two real ones.
    for name, numbers in found.items():
        flat = np.ravel(numbers)
        found[name] = flat.astype(np.result_type(flat, float)).view(float).tolist()
    return earlier.answers(value) | found
