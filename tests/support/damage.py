"""Model files of every kind, and seeded damage to them."""

import pickle

import numpy as np
from fluorescence import fluorescence_model

import fastcp


def model_files(folder):
    """A file of each kind that fastcp writes, by name."""
    model = fluorescence_model(np.arange(300.0, 550, 25), np.arange(250.0, 400, 25), n_samples=3)
    fit = fastcp.CPResult(
        *model,
        rel_error=0.25,
        n_iter=2,
        converged=True,
        stop_reason="done",
        history=[0.5, 0.25],
        objective_history=[2.0, 1.0],
        dims=model.dims,
        coords=model.coords,
    )
    rng = np.random.default_rng(0)
    profiles = [rng.random((length, 3)) for length in (4, 6, 5)]
    small = fastcp.CPResult(
        None, [rng.random((3, 3))] * 3, **fit._keywords() | {"dims": None, "coords": None}
    )
    slices = fastcp.Parafac2Result(small, profiles, [None, np.arange(6.0), None])
    for suffix in ("npz", "mat"):
        fit.save(folder / f"cp.{suffix}")
        slices.save(folder / f"parafac2.{suffix}")
    fit.to_openfluor(folder / "openfluor.txt", date="2024-01-01")
    return {path.name: path for path in folder.iterdir()}


def damaged(whole, seed):
    """The bytes cut short, or with a run of them changed to zeros, ones or noise, or one flip."""
    rng = np.random.default_rng(seed)
    start = int(rng.integers(len(whole)))
    length = len(whole[start : start + 2 ** int(rng.integers(11))])
    patches = [
        bytes(length),
        b"\xff" * length,
        rng.bytes(length),
        bytes([whole[start] ^ 1 << int(rng.integers(8))]),
    ]
    if seed % 5 == len(patches):
        return whole[:start]
    patch = patches[seed % 5]
    return whole[:start] + patch + whole[start + len(patch) :]


def outcomes(path, seeds):
    """How often the damaged file was refused, came back whole, or came back as another model."""
    whole = path.read_bytes()
    original = pickle.dumps(fastcp.load_model(path))
    counts = {"refused": 0, "whole": 0, "other": 0}
    for seed in seeds:
        path.write_bytes(damaged(whole, seed))
        try:
            model = fastcp.load_model(path)
        except ValueError:
            counts["refused"] += 1
        else:
            counts["whole" if pickle.dumps(model) == original else "other"] += 1
    path.write_bytes(whole)
    return counts
