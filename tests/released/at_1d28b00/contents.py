"""All that an object of release 0.1.0 holds, as plain data for JSON."""

import numpy as np

_MODEL = "weights factors shape rank dims coords"
MEMBERS = {
    "model": _MODEL,
    "result": f"{_MODEL} rel_error explained_variance n_iter history converged stop_reason "
    "solver route n_starts n_agreeing",
    "plan": "shape rank split matrix_shape steps multiplications direct_multiplications "
    "workspace blocked passes_per_sweep",
    "step": "action equation multiplications",
    "report": "rows best reason ranks fits rel_errors core_consistencies agreements",
    "row": "rank fit core_consistency degenerate gain_over_noise",
    "split_half": "score fits indices",
}
# The names of most classes were private, so each kind is known by a member. The first match wins.
_KINDS = {
    "rel_error": "result",
    "weights": "model",
    "steps": "plan",
    "equation": "step",
    "best": "report",
    "gain_over_noise": "row",
    "score": "split_half",
}


def contents(value):
    for member, kind in _KINDS.items():
        if hasattr(value, member):
            return {kind: {name: contents(getattr(value, name)) for name in MEMBERS[kind].split()}}
    if isinstance(value, np.ndarray):
        entries = value.astype(np.int64) if value.dtype.kind in "Mm" else value
        return {"dtype": value.dtype.str, "entries": repr(entries.tolist())}
    if isinstance(value, dict):
        return {repr(key): contents(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [contents(item) for item in value]}
    return value.item() if isinstance(value, np.generic) else value
