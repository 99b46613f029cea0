"""All that an object of commit 24f7d98 holds, as plain data for JSON."""

import numpy as np

import fastcp
from fastcp.constraints import Constraint
from fastcp.losses import Loss

_MODEL = "weights factors shape rank dims coords"
MEMBERS = {
    "CPModel": _MODEL,
    "CPResult": f"{_MODEL} rel_error n_iter history converged stop_reason solver route n_starts "
    "n_agreeing ridge objective objective_history explained_deviance constraints loss",
    "CrossValidation": "fits test_errors train_errors standard_errors n_degenerate ranks measure "
    "best",
    "Plan": "shape rank split matrix_shape steps multiplications direct_multiplications "
    "workspace blocked passes_per_sweep",
    "Step": "action equation multiplications",
    "Preprocessing": "scales offsets",
    "RankReport": "rows best reason ranks fits rel_errors core_consistencies agreements",
    "RankRow": "rank fit core_consistency degenerate gain_over_noise",
    "Resamples": "fit mode method models counts matches",
    "SparseTensor": "indices values shape unlisted dims coords ndim dtype",
    "SplitHalf": "score fits indices",
    "CP": "rank loss nonneg constraints ridge init n_starts tol max_iter random_state rng",
    "ConvergenceWarning": "args",
    "DataWarning": "args",
    "DegeneracyWarning": "args",
    "Constraint": "",
    "Known": "columns",
    "L1": "strength",
    "Monotone": "increasing",
    "NonNegative": "",
    "Orthogonal": "",
    "Smooth": "strength",
    "Unimodal": "",
    "Beta": "name nonneg beta",
    "Custom": "name nonneg value derivative",
    "Huber": "name nonneg delta",
    "NegativeBinomial": "name nonneg r",
    "Loss": "name nonneg",
}
_FITTED = "model_ n_iter_ n_features_in_"


# The functions of a Custom loss. Pickles name them.
def half_square(y, m):
    return (m - y) ** 2 / 2


def residual(y, m):
    return m - y


def kind_of(value):
    """Classes with private names are known by a member, or by their public base."""
    for member, kind in (("equation", "Step"), ("gain_over_noise", "RankRow")):
        if hasattr(value, member):
            return kind
    return next((base.__name__ for base in type(value).__mro__ if base.__name__ in MEMBERS), None)


def contents(value):
    if kind := kind_of(value):
        names = MEMBERS[kind].split() + _FITTED.split() * hasattr(value, "model_")
        return {kind: {name: contents(getattr(value, name)) for name in names}}
    if isinstance(value, np.ndarray):
        entries = value.astype(np.int64) if value.dtype.kind in "Mm" else value
        return {"dtype": value.dtype.str, "entries": repr(entries.tolist())}
    if isinstance(value, np.dtype):
        return value.str
    if isinstance(value, dict):
        return {repr(key): contents(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [contents(item) for item in value]}
    if callable(value):
        return value.__name__ if value in (half_square, residual) else "not saved"
    value = value.item() if isinstance(value, np.generic) else value
    return repr(value) if isinstance(value, float) and not np.isfinite(value) else value


def answers(value):
    """What an object works out without a solver, as flat lists. Last digits may differ."""
    found = {}
    if isinstance(value, fastcp.CPModel):
        found["predict"] = value.predict([[0, 0, 0], [3, 2, 1]])
    if isinstance(value, fastcp.CPResult):
        found["explained_variance"] = value.explained_variance
    if isinstance(value, fastcp.CrossValidation):
        found["fold_of"] = value.fold_of()
    if isinstance(value, fastcp.Preprocessing):
        found["apply"], found["undo"] = value.apply(_ramp(4, 3, 5)), value.undo(_ramp(4, 3, 5))
    if isinstance(value, fastcp.Resamples):
        low, high = value.interval(0.9)
        for name, by_mode in {"errors": value.standard_errors, "low": low, "high": high}.items():
            found[name] = np.concatenate([part for part in by_mode if part is not None])
        if value.method == "jackknife":
            found["left_out"], found["influence"] = value.left_out, value.influence
    if isinstance(value, fastcp.SparseTensor):
        found["to_tensor"] = value.to_tensor()
    if isinstance(value, Constraint) and value.strength:
        found["penalty"] = value.penalty(_ramp(2, 5) ** 2)
    if isinstance(value, Loss) and contents(value) != contents(fastcp.losses.Huber()):
        Y = _ramp(2, 3) > 0.5 if value.name.startswith("bernoulli") else _ramp(2, 3)
        loss, gradients = fastcp.cp_gradient(Y, [_ramp(2, 2), _ramp(3, 2)], loss=value)
        found["value"], found["gradients"] = loss, np.concatenate(gradients)
    if hasattr(value, "model_"):
        found["inverse_transform"] = value.inverse_transform(_ramp(1, value.rank))
    # A complex number is listed as two real ones.
    wide = {
        name: np.ravel(a).astype(np.result_type(np.asarray(a), float)) for name, a in found.items()
    }
    return {name: array.view(float).tolist() for name, array in wide.items()}


def _ramp(*shape):
    return np.linspace(0.1, 1, np.prod(shape)).reshape(shape)
