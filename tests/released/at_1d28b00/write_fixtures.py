"""Write the files of this folder from synthetic data. They stand for release 0.1.0.

Run it on commit 1d28b00 only: files written by later code would prove nothing.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import xarray as xr
from contents import contents

import fastcp

FOLDER = Path(__file__).parent
SHAPE = (4, 3, 5)
DIMS = ("sample", "λ", "time")
rng = np.random.default_rng(0)


def model(dtype, *labels):
    parts = [rng.random(shape) for shape in (2, *((size, 2) for size in SHAPE))]
    if np.dtype(dtype).kind == "c":
        parts = [part + 1j * rng.random(part.shape) for part in parts]
    weights, *factors = (part.astype(dtype) for part in parts)
    coords = dict(zip(DIMS, labels, strict=False))
    return fastcp.CPModel(weights, factors, dims=DIMS if labels else None, coords=coords)


def data(dtype):
    return (model(dtype).to_tensor() + 0.01 * rng.standard_normal(SHAPE)).astype(dtype)


names, days = ["a", "bb", "ç", ""], np.arange("2020-02-27", "2020-03-03", dtype="M8[D]")
labelled = xr.DataArray(data("f8"), {"sample": names, "λ": [250.5, 300, 350], "time": days}, DIMS)
models = {
    "model": model("f8"),
    "model_float32": model("f4", np.arange(4, dtype="i2"), np.ones(3, "f4"), days - days[0]),
    "model_complex64": model("c8", [True, False, True, True], [b"x", b"\xff", b"yz"]),
    "model_objects": model("f8", np.array(["a", 1, 2.5, None], object), [1j, 2, 3], days),
    "result_labelled": fastcp.cp(labelled, 2, nonneg=True),
    "result_float32": fastcp.cp_als(data("f4"), 1, max_iter=3, tol=0),
    "result_complex128": fastcp.cp_lm(data("c16"), 2, n_starts=3),
}
others = {
    "plan": fastcp.plan((5, 20, 6, 7), 3),
    "report": fastcp.select_rank(labelled, [1, 2]),
    "split_half": fastcp.split_half(labelled, 1),
}

if __name__ == "__main__":
    for name, saved in models.items():
        saved.save(FOLDER / f"{name}.npz")
        saved.save(FOLDER / f"{name}.mat")
    for name, pickled in (models | others).items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(pickled, protocol=4))
    lines = [
        f'"{name}": {json.dumps(contents(value))}' for name, value in (models | others).items()
    ]
    (FOLDER / "contents.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
