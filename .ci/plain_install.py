"""Use an installed fastcp that has none of its extras."""

from contextlib import redirect_stdout
from importlib.resources import files
from importlib.util import find_spec
from io import StringIO

import numpy as np

import fastcp

assert not any(map(find_spec, ["llvmlite", "matplotlib", "dask", "h5py", "pandas", "sklearn"]))
assert (files("fastcp") / "py.typed").is_file()
with redirect_stdout(StringIO()) as report:
    fastcp.show_config()
assert "compiled for" in report.getvalue(), report.getvalue()

rng = np.random.default_rng(0)
planted = fastcp.CPModel([rng.random((size, 3)) for size in (100, 110, 120)])
Y = planted.to_tensor() + 0.001 * rng.standard_normal(planted.shape)
Y[::7, ::5, ::3] = np.nan
fit = fastcp.select_rank(Y[:30, :30, :30], range(1, 5)).fits[3]
assert fastcp.factor_match_score(fastcp.cp(Y, 3, nonneg=True), planted) > 0.999
for name in ("model.npz", "model.mat"):
    fit.save(name)
    assert fastcp.load_model(name) == fit
counts = rng.poisson(200 * planted.to_tensor()[:15, :16, :17])
sparse = fastcp.SparseTensor(np.argwhere(counts), counts[counts > 0], counts.shape)
fit = fastcp.cp(sparse, 3, loss="poisson")
assert abs(fit.objective / fastcp.cp(counts, 3, loss="poisson").objective - 1) < 1e-4
assert fastcp.resample(sparse, fit, n_resamples=5).standard_errors[1].max() < 0.1
Z, _ = fastcp.preprocess(Y[:20, :20, :20], scale=1)
assert fastcp.cross_validate(Z, [2, 3, 4]).best == 3
shifted = fastcp.parafac2([x[: 12 + k] for k, x in enumerate(Y[:8])], 1)
shifted.save("slices.npz")
assert fastcp.load_model("slices.npz") == shifted and "PARAFAC2" in shifted.summary()
assert len(fastcp.find_outliers(Y[:30, :20, :20], 3).indices) < 3
print(f"The wheel runs on its kernel without extras, on NumPy {np.__version__}.")
