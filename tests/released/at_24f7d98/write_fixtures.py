"""Write the files of this folder from synthetic data. They stand for the release at 24f7d98.

Run it on that commit's code only: files written by later code would prove nothing.
Usage, in the folder `tests`: python -m released.at_24f7d98.write_fixtures
"""

import copyreg
import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import xarray as xr

import fastcp
from fastcp import constraints, estimator, losses, plot

from .contents import answers, contents, half_square, residual

FOLDER = Path(__file__).parent
SHAPE = (4, 3, 5)
DIMS = ("sample", "λ", "time")
COORDS = {
    "sample": ["a", "bb", "ç", ""],
    "λ": [250.5, 300, 350],
    "time": np.arange("2020-02-27", "2020-03-03", dtype="M8[D]"),
}
# Few iterations keep the files small.
SHORT = {"tol": 0, "max_iter": 3, "n_starts": 1}
CONSTRAINTS = {
    "known": constraints.Known([1, 2, 3, 2, 1]),
    "l1": constraints.L1(0.01),
    "monotone": constraints.Monotone(),
    "monotone_falling": constraints.Monotone(increasing=False),
    "non_negative": constraints.NonNegative(),
    "orthogonal": constraints.Orthogonal(),
    "smooth": constraints.Smooth(0.5),
    "unimodal": constraints.Unimodal(),
}
NAMED = "squared poisson poisson_log bernoulli_odds bernoulli_logit gamma rayleigh huber"
LOSSES = {name: name for name in NAMED.split()} | {
    "beta": losses.Beta(0.5),
    "negative_binomial": losses.NegativeBinomial(3),
    "custom": losses.Custom(lambda y, m: (m - y) ** 2 / 2, lambda y, m: m - y),
}


def objects():
    """Those that can be saved, and those that can only be pickled."""
    rng = np.random.default_rng(0)
    factors = [rng.random((size, 2)) + 0.1 for size in SHAPE]
    model = fastcp.CPModel([3.0, 2.0], factors)
    Y = model.to_tensor() + 0.01 * rng.random(SHAPE)
    labelled, counts = xr.DataArray(Y, COORDS, DIMS), rng.poisson(3 * Y)
    holes = labelled.where(rng.random(SHAPE) > 0.1)
    complex_Y = Y * np.exp(1j * rng.random(SHAPE[-1]))
    several = {
        "λ": constraints.L1(0.01),
        "time": [constraints.NonNegative(), constraints.Smooth(2)],
    }

    saved = {
        "model": model,
        "model_labelled": fastcp.CPModel(model, dims=DIMS, coords=COORDS),
        "result_labelled": fastcp.cp(holes, 1, nonneg=True),
        "result_float32": fastcp.cp_als(Y.astype("f4"), 2, **SHORT),
        "result_complex128": fastcp.cp_lm(complex_Y, 2, **SHORT),
        "result_ridge": fastcp.cp(Y, 2, ridge=0.01, **SHORT),
        "result_weights": fastcp.cp(Y, 2, entry_weights=rng.random(SHAPE) + 0.5, **SHORT),
        "result_several": fastcp.cp(labelled, 2, constraints=several, **SHORT),
    }
    for name, constraint in CONSTRAINTS.items():
        saved[f"result_{name}"] = fastcp.cp(Y, 2, constraints={2: constraint}, **SHORT)
    for name, loss in LOSSES.items():
        data = counts if name.startswith(("poisson", "negative")) else Y
        data = counts > 2 if name.startswith("bernoulli") else data
        saved[f"result_{name}"] = fastcp.cp(data, 1, loss=loss, **SHORT)

    fit, plan = fastcp.cp(labelled, 1, nonneg=True, **SHORT), fastcp.plan((5, 20, 6, 7), 3)
    report = fastcp.select_rank(labelled, [1, 2], **SHORT)
    jackknife = fastcp.resample(labelled, fit, method="jackknife", tol=0, max_iter=2)
    # Once read, they are cached in the pickle too.
    assert jackknife.standard_errors
    custom = losses.Custom(half_square, residual, nonneg=True)
    listed = [[0, 1, 2], [3, 0, 4], [1, 2, 0]], [1.5, -2, 4], SHAPE
    options = {"nonneg": True, "constraints": {2: constraints.Unimodal()}, "random_state": 1}
    pickled = {
        "result_custom_functions": fastcp.cp(Y, 1, loss=custom, **SHORT),
        "cross_validation": fastcp.cross_validate(Y, [1, 2], n_folds=2, **SHORT),
        "cross_validation_poisson": fastcp.cross_validate(
            counts, [1], n_folds=2, hold_out=2, loss="poisson", **SHORT
        ),
        "plan": plan,
        "plan_step": plan.steps[0],
        "preprocessing": fastcp.preprocess(Y, scale=2)[1],
        "preprocessing_labelled": fastcp.preprocess(labelled, center="sample", scale="λ")[1],
        "report": report,
        "report_row": report.rows[0],
        "report_poisson": fastcp.select_rank(counts, [1], loss="poisson", **SHORT),
        "resamples_bootstrap": fastcp.resample(
            Y, fastcp.CPModel(*fit), n_resamples=3, tol=0, max_iter=2
        ),
        "resamples_jackknife": jackknife,
        "sparse": fastcp.SparseTensor(*listed),
        "sparse_labelled": fastcp.SparseTensor(
            *listed, unlisted="missing", dims=DIMS, coords=COORDS
        ),
        "split_half": fastcp.split_half(labelled, 1, **SHORT),
        "estimator_unfitted": estimator.CP(
            1, loss=losses.Huber(2.0), ridge=0.01, **options, **SHORT
        ),
        "estimator_fitted": estimator.CP(2, **options, **SHORT).fit(Y),
        "warning_convergence": fastcp.ConvergenceWarning("it did not converge"),
        "warning_data": fastcp.DataWarning("nothing is observed"),
        "warning_degeneracy": fastcp.DegeneracyWarning("two components cancel"),
        "constraint_base": constraints.Constraint(),
    }
    pickled |= {f"constraint_{name}": constraint for name, constraint in CONSTRAINTS.items()}
    pickled |= {f"loss_{name}": saved[f"result_{name}"].loss for name in LOSSES}
    return saved, pickled | {"loss_custom": custom, "loss_huber_open": losses.Huber()}


def arguments(function):
    """As they would follow `lambda`."""
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))[1:-1]


def interface():
    """Each public name with its arguments, or with None if it takes none."""
    for module in (fastcp, constraints, losses, plot, estimator):
        prefix = f"{module.__name__}.".removeprefix("fastcp.")
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Warning)):
                yield prefix + name, None
                continue
            yield prefix + name, arguments(value)
            if inspect.isclass(value):
                yield from ((f"{prefix}{name}.{member}", text) for member, text in members(value))


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("fastcp")]
    for name in sorted({name for base in own for name in vars(base)}):
        # scikit-learn adds methods such as `set_fit_request` to its subclasses.
        if (not name.startswith("_") or name == "_repr_html_") and not name.endswith("_request"):
            is_method = inspect.isfunction(inspect.getattr_static(kind, name))
            yield name, arguments(getattr(kind, name)) if is_method else None


def write_json(name, items):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in items]
    (FOLDER / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    saved, pickled = objects()
    for name, model in saved.items():
        model.save(FOLDER / f"{name}.npz")
        model.save(FOLDER / f"{name}.mat")
    everything = (saved | pickled).items()
    for name, value in everything:
        # Dask has exceptions pickled by tblib, which a reader would then need.
        copyreg.dispatch_table.pop(type(value), None)
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))
    write_json("contents.json", ((name, contents(value)) for name, value in everything))
    write_json("answers.json", ((n, found) for n, value in everything if (found := answers(value))))
    write_json("interface.json", interface())
