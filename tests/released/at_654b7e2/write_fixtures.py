"""Write the files of this folder from synthetic data. They stand for the release at 654b7e2.

Run it on that commit's code only: files written by later code would prove nothing.
Usage, in the folder `tests`: python -m released.at_654b7e2.write_fixtures
"""

import copyreg
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fastcp
from fastcp import constraints, estimator, losses

from ..at_24f7d98.contents import half_square, residual
from ..at_24f7d98.write_fixtures import CONSTRAINTS, COORDS, DIMS, SHAPE, SHORT, interface
from .contents import LogExponential, ZeroIn, answers, contents

FOLDER = Path(__file__).parent


def cp_objects(rng):
    """Those that can be saved, and those that can only be pickled."""
    factors = [rng.random((size, 2)) + 0.1 for size in SHAPE]
    model = fastcp.CPModel([3.0, 2.0], factors, dims=DIMS, coords=COORDS)
    Y = model.to_tensor() + 0.01 * rng.random(SHAPE)
    labelled = xr.DataArray(Y, COORDS, DIMS)
    categories = labelled.assign_coords(sample=pd.CategoricalIndex(list("dcba")))
    counts = rng.poisson(3 * Y)
    uneven = {"λ": constraints.Smooth(2), "time": constraints.L1(0.01)}

    class Local(constraints.Constraint):
        """Python cannot pickle this class, so a result keeps its name."""

        def nearest(self, column):
            return np.maximum(column, 0)

    saved = {
        "model": model,
        "result_labelled": fastcp.cp(categories.where(rng.random(SHAPE) > 0.1), 1, nonneg=True),
        "result_float32": fastcp.cp_als(Y.astype("f4"), 2, **SHORT),
        "result_complex128": fastcp.cp_lm(Y * np.exp(1j * rng.random(SHAPE[-1])), 2, **SHORT),
        "result_fixed": fastcp.cp(Y, 2, init=factors, fixed_modes=[1], ridge=0.01, **SHORT),
        "result_uneven": fastcp.cp(labelled, 2, constraints=uneven, **SHORT),
        "result_poisson": fastcp.cp(counts, 1, loss="poisson", **SHORT),
        "result_own_constraint": fastcp.cp(Y, 2, constraints={2: ZeroIn(0, 2)}, **SHORT),
        "result_own_loss": fastcp.cp(Y, 1, loss=LogExponential(), **SHORT),
        "result_local_constraint": fastcp.cp(Y, 1, constraints={2: Local()}, **SHORT),
    }

    fit = fastcp.cp(labelled, 1, nonneg=True, **SHORT)
    plan = fastcp.plan((5, 20, 6, 7), 3)
    samples = np.einsum("i,j,k->ijk", rng.random(12) + 1, factors[1][:, 0], factors[2][:, 0])
    samples += 0.01 * rng.random(samples.shape)
    samples[7] += rng.random(SHAPE[1:])
    samples = xr.DataArray(samples, COORDS | {"sample": list("abcdefghijkl")}, DIMS)
    report = fastcp.select_rank(samples, [1, 2], **SHORT)
    listed = [[0, 1, 2], [3, 0, 4], [1, 2, 0]], [1.5, -2, 4], SHAPE
    pickled = {
        "cross_validation": fastcp.cross_validate(counts, [1], n_folds=2, loss="poisson", **SHORT),
        "match": fastcp.match_components(model, fastcp.CPModel(fit), skip_mode="sample"),
        "outliers": fastcp.find_outliers(samples, 1, **SHORT),
        "plan": plan,
        "preprocessing": fastcp.preprocess(labelled, scale="λ", normalize="sample")[1],
        "report": report,
        "resamples": fastcp.resample(labelled, fit, n_resamples=3, tol=0, max_iter=2),
        "sparse": fastcp.SparseTensor(*listed, unlisted="missing", dims=DIMS, coords=COORDS),
        "split_half": fastcp.split_half(labelled, 1, n_splits=2, **SHORT),
        "summary": model.summary(),
        "estimator_fitted": estimator.CP(2, nonneg=True, random_state=1, **SHORT).fit(Y),
    }
    return saved, pickled


def parafac2_objects(rng):
    """Those that can be saved, and those that can only be pickled."""
    spectra = np.array([[1, 0.1], [0.5, 0.5], [0.1, 1]])
    slices = []
    for rows in (4, 5, 3, 4):
        profiles = np.eye(rows)[:, rng.permutation(rows)[:2]] * (rng.random(2) + 0.2)
        slices.append(profiles @ spectra.T + 0.001 * rng.random((rows, 3)))
    tables = [
        pd.DataFrame(
            values,
            pd.Index(0.5 * np.arange(len(values)), name="time"),
            pd.Index(COORDS["λ"], name="λ"),
        )
        for values in slices
    ]
    saved = {
        "parafac2": fastcp.parafac2(slices, 2, **SHORT),
        "parafac2_labelled": fastcp.parafac2(tables, 2, nonneg=True, **SHORT),
    }
    pickled = {
        "report_parafac2": fastcp.select_rank(slices, [1], model="parafac2", **SHORT),
        "split_half_parafac2": fastcp.split_half(slices, 1, model="parafac2", **SHORT),
    }
    return saved, pickled


def small_objects():
    """Those that need no data."""
    return {f"constraint_{name}": constraint for name, constraint in CONSTRAINTS.items()} | {
        "constraint_base": constraints.Constraint(),
        "loss_beta": losses.Beta(0.5),
        "loss_custom": losses.Custom(half_square, residual, nonneg=True),
        "loss_huber": losses.Huber(2.0),
        "loss_negative_binomial": losses.NegativeBinomial(3),
        "warning_convergence": fastcp.ConvergenceWarning("it did not converge"),
        "warning_data": fastcp.DataWarning("nothing is observed"),
        "warning_degeneracy": fastcp.DegeneracyWarning("two components cancel"),
    }


def write_json(name, items):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in items]
    (FOLDER / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    everything = small_objects()
    for saved, pickled in (cp_objects(rng), parafac2_objects(rng)):
        for name, model in saved.items():
            model.save(FOLDER / f"{name}.npz")
            model.save(FOLDER / f"{name}.mat")
        everything |= saved | pickled
    everything["loss_poisson"] = everything["result_poisson"].loss
    for name, value in everything.items():
        if isinstance(value, Warning):
            # Dask has exceptions pickled by tblib, which a reader would then need.
            copyreg.dispatch_table.pop(type(value), None)
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))
    worked_out = {name: answers(value) for name, value in everything.items()}
    write_json("contents.json", ((name, contents(value)) for name, value in everything.items()))
    write_json("answers.json", ((name, found) for name, found in worked_out.items() if found))
    write_json("interface.json", interface())
