"""Inputs that trip CP libraries, as blocks of a coupled model."""

import numpy as np
import pytest
from planted_blocks import planted, with_holes
from reference import peak_memory

from fastcp import DegeneracyWarning, cp_coupled, load_model

PAIR = ["ijk", "il"]
SHORT = {"modes": PAIR, "n_starts": 1, "tol": 0, "max_iter": 3}
(TENSOR, MATRIX), _, _ = planted(PAIR, nonneg=True)
COUNTS = np.round(200 * TENSOR)
FORMS = {
    "integers": COUNTS.astype("i2"),
    "booleans": COUNTS > 15,
    "half precision": COUNTS.astype("f2"),
    "other byte order": COUNTS.astype(">f8"),
    "nested lists": COUNTS.tolist(),
    "Fortran order": np.asfortranarray(COUNTS),
    "sliced": COUNTS[:, ::-2, 1:],
}
any_outcome = pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")


def fitted(tensor, matrix=MATRIX):
    return cp_coupled([tensor, matrix], 2, **SHORT).models[0].to_tensor()


@any_outcome
@pytest.mark.parametrize("form", FORMS)
def test_any_type_and_layout_gives_the_result_of_plain_floats(form):
    plain = np.array(FORMS[form], float, order="C")
    np.testing.assert_allclose(fitted(FORMS[form]), fitted(plain), atol=1e-4 * plain.max())


@any_outcome
def test_a_masked_entry_is_missing_whatever_lies_under_the_mask():
    holes = with_holes(TENSOR, 0.2)
    masked = np.ma.array(np.nan_to_num(holes, nan=np.inf), mask=np.isnan(holes))
    np.testing.assert_allclose(fitted(masked), fitted(holes), atol=1e-9)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_an_exact_fit_stops_by_itself(dtype):
    blocks = [block.astype(dtype) for block in planted(PAIR, noise=0)[0]]
    fit = cp_coupled(blocks, 3, modes=PAIR)
    assert fit.converged and fit.n_iter < 100 and fit.weights.dtype == dtype
    np.testing.assert_allclose(fit.models[0].to_tensor(), blocks[0], atol=1e-5)


def test_a_rank_that_is_too_high_gives_an_exact_fit_and_a_warning():
    blocks = [np.ones((6, 7, 8)), np.ones((6, 5))]
    with pytest.warns(DegeneracyWarning, match="do not pin down"):
        fit = cp_coupled(blocks, 3, modes=PAIR)
    np.testing.assert_allclose(fit.models[0].to_tensor(), 1)


@pytest.mark.parametrize("modes", [PAIR, ["iik"]])
def test_blocks_that_are_all_zero_have_the_model_zero(modes, tmp_path):
    blocks = [0 * block for block in planted(modes)[0]]
    fit = cp_coupled(blocks, 2, modes=modes, nonneg=["k"])
    assert fit.converged and fit.rel_error == 0 and not fit.models[0].to_tensor().any()
    np.testing.assert_allclose(np.linalg.norm(fit.factors["i"], axis=0), 1)
    assert "loadings of k are constrained to be non-negative" in fit.summary()
    fit.save(tmp_path / "zero.npz")
    assert load_model(tmp_path / "zero.npz") == fit


@any_outcome
@pytest.mark.parametrize("order", "CF")
def test_no_temporary_has_the_size_of_a_block(order):
    lengths = {"i": 1500, "j": 1500, "k": 2, "l": 5}
    (tensor, matrix), _, _ = planted(PAIR, 2, lengths=lengths)
    tensor = np.asarray(tensor, order=order)
    assert peak_memory(lambda: cp_coupled([tensor, matrix], 2, **SHORT)) < 0.4 * tensor.nbytes
