"""What `cp_coupled` finds, and what it warns of."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from planted_blocks import LENGTHS, block_of, match, planted, with_holes

import fastcp
from fastcp import ConvergenceWarning, DataWarning, DegeneracyWarning, cp_coupled

PAIR = ["ijk", "il"]


def assert_same_model(first, second, atol=1e-4):
    for name, factor in first.factors.items():
        np.testing.assert_allclose(second.factors[name], factor, atol=atol)
    assert second.rel_error == pytest.approx(first.rel_error, rel=1e-6)


@pytest.mark.parametrize(
    ("modes", "holes", "nonneg"),
    [
        (PAIR, 0, False),
        (PAIR, 0.3, False),
        (PAIR, 0, True),
        (["ijk", "ilm", "ino"], 0, False),
        (["ijk", "ilm", "lno"], 0.3, False),
        (["ijk", "ij"], 0, False),
        (["iik", "il"], 0.3, False),
        (["iii"], 0, True),
    ],
)
def test_planted_components_are_recovered(modes, holes, nonneg):
    blocks, truth, weights = planted(modes, noise=0.02, nonneg=nonneg)
    fit = cp_coupled([with_holes(x, holes) for x in blocks], 3, modes=modes, nonneg=nonneg)
    score, order = match(fit.factors, truth)
    assert score > 0.98 and fit.converged and fit.n_agreeing > 1
    np.testing.assert_allclose(fit.weights[:, order], weights, rtol=0.1)
    for factor in fit.factors.values():
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1)
        assert not nonneg or factor.min() >= 0


@pytest.mark.parametrize("names", ["iik", "iii", "iiii"])
def test_symmetric_models_take_weights_of_both_signs(names):
    blocks, truth, _ = planted([names], weights=[[3, -2, 1]], lengths={"i": 8, "k": 5})
    fit = cp_coupled(blocks, 3, modes=[names])
    assert match(fit.factors, truth)[0] > 0.98
    np.testing.assert_allclose(fit.weights[0], [3, -2 if names == "iiii" else 2, 1], rtol=0.05)
    clean = block_of(names, truth, np.array([3, -2, 1]))
    assert np.linalg.norm(fit.models[0].to_tensor() - clean) < 0.03 * np.linalg.norm(clean)


def test_one_triangle_of_a_symmetric_block_is_enough():
    (block,), truth, _ = planted(["iik"], noise=0.02)
    block[np.tril_indices(len(block))] = np.nan
    assert match(cp_coupled([block], 3, modes=["iik"]).factors, truth)[0] > 0.98


@pytest.mark.parametrize("options", [{}, {"nonneg": True}, {"ridge": 0.01}])
@pytest.mark.parametrize("holes", [0, 0.2])
def test_one_block_gives_the_fit_of_cp(options, holes):
    (block,), _, _ = planted(["ijk"], nonneg="nonneg" in options)
    block = with_holes(block, holes)
    block /= np.nansum(block**2) ** 0.5
    alone, fit = fastcp.cp(block, 3, **options), cp_coupled([block], 3, **options)
    assert fit.rel_error == pytest.approx(alone.rel_error, rel=1e-4)
    assert fit.objective == pytest.approx(alone.objective, rel=1e-6)
    np.testing.assert_allclose(fit.weights[0], alone.weights, rtol=2e-3)
    for found, wanted in zip(fit.factors.values(), alone.factors, strict=True):
        np.testing.assert_allclose(found, wanted, atol=2e-3)


@pytest.mark.parametrize("unit", [1e-200, 1e3, 1e200])
def test_units_change_nothing_under_equal_weights(unit):
    (tensor, matrix), _, _ = planted(PAIR)
    fit, other = (cp_coupled([tensor, matrix * x], 3, modes=PAIR) for x in (1, unit))
    assert_same_model(fit, other, atol=1e-8)
    np.testing.assert_allclose(other.weights, fit.weights * [[1], [unit]], rtol=1e-8)


def test_numbers_multiply_the_sums_of_squares():
    (tensor, matrix), _, _ = planted(PAIR, noise=0.3)
    fit = cp_coupled([tensor, matrix], 3, modes=PAIR, block_weights=[1, 9])
    assert_same_model(fit, cp_coupled([tensor, 3 * matrix], 3, modes=PAIR, block_weights=[2, 2]))
    first, second = (model.to_tensor() for model in fit.models)
    squares = np.sum((tensor - first) ** 2) + 9 * np.sum((matrix - second) ** 2)
    assert fit.rel_error**2 == pytest.approx(squares / (np.sum(tensor**2) + 9 * np.sum(matrix**2)))
    assert fit.rel_errors[1] < cp_coupled([tensor, matrix], 3, modes=PAIR).rel_errors[1]


def test_a_tensor_that_weighs_little_still_pins_the_components_down():
    blocks, truth, _ = planted(PAIR, noise=0.02)
    assert match(cp_coupled(blocks, 3, modes=PAIR, block_weights=[1, 1e6]).factors, truth)[0] > 0.98


def test_the_error_is_no_higher_than_tensorlys():
    peer = pytest.importorskip("tensorly.decomposition._cmtf_als")
    blocks, _, _ = planted(PAIR, noise=0.3)
    theirs = peer.coupled_matrix_tensor_3d_factorization(*blocks, 3)[:2]
    squares = sum(np.sum((x - m.to_tensor()) ** 2) for x, m in zip(blocks, theirs, strict=True))
    error = (squares / sum(np.sum(x**2) for x in blocks)) ** 0.5
    assert (
        0.999 * error < cp_coupled(blocks, 3, modes=PAIR, block_weights=[1, 1]).rel_error <= error
    )


def labelled(tensor, matrix):
    subjects = pd.Index([f"s{n}" for n in range(len(tensor))], name="i")
    table = pd.DataFrame(matrix, subjects).rename_axis(columns="l")
    return xr.DataArray(tensor, {"i": subjects}, list("ijk")), table


def test_shuffled_labels_change_nothing():
    blocks, _, _ = planted(PAIR)
    tensor, table = labelled(*blocks)
    fit = cp_coupled(blocks, 3, modes=PAIR)
    assert_same_model(fit, cp_coupled([tensor, table.sample(frac=1, random_state=0)], 3))
    order = np.random.default_rng(0).permutation(len(table))
    shuffled = cp_coupled([tensor[order], table.T], 3)
    assert shuffled.coords["i"].tolist() == table.index[order].tolist()
    np.testing.assert_allclose(shuffled.factors["i"], fit.factors["i"][order], atol=1e-4)


def test_a_subject_that_a_block_lacks_is_missing_there():
    blocks, truth, _ = planted(PAIR, noise=0.02)
    tensor, table = labelled(*blocks)
    fit = cp_coupled({"tensor": tensor[:-2], "table": table[4:]}, 3)
    assert fit.coords["i"].tolist() == table.index.tolist()
    assert match(fit.factors, truth)[0] > 0.98
    assert np.abs(fit.models["table"].to_tensor() - blocks[1])[:4].max() < 0.05

    padded = [np.array(block) for block in blocks]
    padded[0][-2:] = padded[1][:4] = np.nan
    assert_same_model(fit, cp_coupled(padded, 3, modes=PAIR))


def test_rising_numbers_are_joined_in_their_order():
    (tensor, matrix), truth, _ = planted(PAIR, noise=0.02)
    times = np.arange(len(tensor)) / 10
    first = xr.DataArray(tensor, {"i": times}, list("ijk"))[::2]
    fit = cp_coupled([first, xr.DataArray(matrix, {"i": times}, list("il"))], 3)
    np.testing.assert_array_equal(fit.coords["i"], times)
    assert match(fit.factors, truth)[0] > 0.98


@pytest.mark.parametrize("modes", [PAIR, ["ijk", "ilm"]])
@pytest.mark.parametrize("nonneg", [False, True])
def test_a_component_that_one_block_lacks_has_a_weight_near_zero_there(modes, nonneg):
    blocks, _, _ = planted(modes, noise=0.02, nonneg=nonneg, weights=[[3, 2, 1], [2, 1, 0]])
    weights = cp_coupled(blocks, 3, modes=modes, nonneg=nonneg).weights
    np.testing.assert_allclose(weights, [[3, 2, 1], [2, 1, 0]], atol=0.1)


@pytest.mark.parametrize("modes", [PAIR, pytest.param(["iik", "il"], marks=pytest.mark.slow)])
def test_storage_changes_nothing(modes, tmp_path):
    (tensor, matrix), _, _ = planted(modes)
    fit = cp_coupled([tensor, matrix], 3, modes=modes)
    np.save(tmp_path / "tensor.npy", tensor)
    mapped = np.load(tmp_path / "tensor.npy", mmap_mode="r")
    listed = [fastcp.SparseTensor(np.argwhere(x), x[x != 0], x.shape) for x in (tensor, matrix)]
    for blocks in ([mapped, listed[1]], [listed[0], np.asfortranarray(matrix)]):
        assert_same_model(fit, cp_coupled(blocks, 3, modes=modes))
    single = cp_coupled([x.astype(np.float32) for x in (tensor, matrix)], 3, modes=modes)
    assert single.weights.dtype == np.float32 and match(single.factors, fit.factors)[0] > 0.9999


@pytest.mark.parametrize("modes", [PAIR, ["iik", "il"]])
def test_a_large_tensor_is_searched_in_compressed_form(modes):
    blocks, truth, _ = planted(modes, lengths=dict.fromkeys("ijkl", 42))
    fit = cp_coupled(blocks, 3, modes=modes)
    assert "compressed: 1 of 2 blocks, for the search only" in fit.route and fit.n_iter < 40
    assert_same_model(fit, cp_coupled(blocks, 3, modes=modes, init=truth))


def without_minimum():
    """A tensor of rank 3 that is a limit of tensors of rank 2, and a matrix in its first mode."""
    _, factors, _ = planted(PAIR, 2)
    (a, d), (b, e), (c, f), (u, _) = (factor.T for factor in factors.values())
    terms = [(d, b, c), (a, e, c), (a, b, f)]
    return [sum(np.einsum("i,j,k", *term) for term in terms), np.outer(a, u)]


def test_components_that_cancel_are_bounded_by_a_ridge():
    rng = np.random.default_rng(0)
    blocks = [x + 0.002 * rng.standard_normal(x.shape) for x in without_minimum()]
    with pytest.warns(DegeneracyWarning, match="without a ridge, components 0 and 1"):
        fit = cp_coupled(blocks, 2, modes=PAIR, n_starts=2)
    with pytest.warns(DegeneracyWarning, match="cancel"):
        plain = cp_coupled(blocks, 2, modes=PAIR, n_starts=2, ridge=0)
    assert fit.ridge > 0 and not fit.converged and plain.ridge == 0
    assert fit.weights[0].max() < plain.weights[0].max() / 1.5
    assert plain.rel_error < fit.rel_error < 0.1


def test_the_ridge_for_holes_is_not_set_by_the_noise_of_another_block():
    (tensor, _), _, _ = planted(PAIR, noise=0.01)
    (_, matrix), _, _ = planted(PAIR, noise=1.0)
    options = {"modes": PAIR, "ridge": "auto", "n_starts": 1, "tol": 1e-5}
    with_own_noise = cp_coupled([with_holes(tensor, 0.3), matrix], 3, **options)
    assert 0 < with_own_noise.ridge < cp_coupled([tensor, matrix], 3, **options).ridge / 3


@pytest.mark.parametrize("modes", [["ij", "ik"], ["ij", "jk", "kl"], ["ii"], ["ij"]])
def test_matrices_alone_do_not_pin_the_components_down(modes):
    blocks, _, _ = planted(modes)
    with pytest.warns(DegeneracyWarning, match="components 0, 1, 2, since the blocks are only mat"):
        fit = cp_coupled(blocks, 3, modes=modes)
    assert fit.converged and not fit.ridge
    cp_coupled(blocks, 1, modes=modes)


def test_two_matrices_have_the_error_of_the_svd_of_both():
    blocks, _, _ = planted(["ij", "ik"], noise=0.3)
    with pytest.warns(DegeneracyWarning):
        fit = cp_coupled(blocks, 3, modes=["ij", "ik"], block_weights=[1, 1])
    values = np.linalg.svd(np.hstack(blocks), compute_uv=False)
    assert fit.rel_error == pytest.approx(np.linalg.norm(values[3:]) / np.linalg.norm(values))


def test_matrices_that_share_both_modes_are_unique_like_a_tensor():
    blocks, truth, _ = planted(["ij", "ij"], noise=0.01, weights=[[3, 2, 1], [1, -2, 3]])
    assert match(cp_coupled(blocks, 3, modes=["ij", "ij"]).factors, truth)[0] > 0.98


def test_a_component_that_only_a_matrix_holds_is_not_pinned_down():
    blocks, _, _ = planted(PAIR, weights=[[3, 2, 0], [2, 2, 1]])
    with pytest.warns(DegeneracyWarning, match="since no tensor holds component 2"):
        cp_coupled(blocks, 3, modes=PAIR, tol=1e-6)


@pytest.mark.parametrize("form", ["dense", "holes", "sparse"])
def test_asymmetric_data_are_warned_of(form):
    (block,), _, _ = planted(["ijk"], lengths=LENGTHS | {"j": LENGTHS["i"]})
    share = np.sum((block - block.swapaxes(0, 1)) ** 2) / 4 / np.sum(block**2)
    expected = "4[0-9]%|5[0-9]%" if form == "holes" else f"{share:.0%}"
    if form == "holes":
        block = with_holes(block, 0.1)
    if form == "sparse":
        block = fastcp.SparseTensor(np.argwhere(block), block.ravel(), block.shape)
    with pytest.warns(DataWarning, match=rf"not symmetric in axes 0 and 1.*({expected}) of its"):
        cp_coupled([block], 1, modes=["iik"], n_starts=1)


def test_symmetry_goes_by_labels():
    (block,), _, _ = planted(["ii"], 1, noise=0)
    names = [f"region {n}" for n in range(len(block))]
    table = pd.DataFrame(block, names, names).iloc[:, ::-1]
    assert cp_coupled([table], 1, modes=["ii"]).rel_error < 1e-7


def test_a_subject_with_no_data_in_any_block_is_warned_of():
    blocks, _, _ = planted(PAIR)
    blocks[0][2] = blocks[1][2] = blocks[1][3] = np.nan
    with pytest.warns(DataWarning, match=r"nothing is observed in i at index 2:"):
        fit = cp_coupled(blocks, 3, modes=PAIR)
    assert not fit.factors["i"][2].any()


def test_a_subject_with_too_few_entries_is_warned_of():
    blocks, _, _ = planted(PAIR)
    blocks[0][2] = blocks[1][2, 2:] = np.nan
    with pytest.warns(DataWarning, match=r"fewer observed entries than the rank"):
        cp_coupled(blocks, 3, modes=PAIR, ridge=0)


def test_a_component_that_lies_in_the_holes_is_warned_of():
    _, factors, _ = planted(PAIR, 2)
    factors["j"][:5, 1] *= 100
    factors["k"][:4, 1] *= 100
    blocks = [block_of(names, factors, np.array([1, 0.01])) for names in PAIR]
    blocks[0][:, :5, :4] = np.nan
    with pytest.warns(DegeneracyWarning, match=r"blocks\[0\], component . has grown where data"):
        cp_coupled(blocks, 2, modes=PAIR, ridge=0, init=factors)


@pytest.mark.parametrize("modes", [PAIR, ["iii"]])
def test_a_fit_can_be_stopped_and_resumed(modes, capsys):
    blocks, truth, _ = planted(modes)
    start = {name: factor + 0.1 for name, factor in truth.items()}
    options = {"modes": modes, "ridge": 0}
    with pytest.warns(ConvergenceWarning, match="cp_coupled did not converge: reached max_iter=2"):
        short = cp_coupled(blocks, 3, init=start, max_iter=2, progress=True, **options)
    assert "cp_coupled" in capsys.readouterr().err
    stopped = cp_coupled(blocks, 3, init=start, callback=lambda fit: fit.n_iter == 2, **options)
    assert stopped == short and stopped.stop_reason == "stopped by the callback"

    def interrupt(fit):
        if fit.n_iter == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        cp_coupled(blocks, 3, init=start, callback=interrupt, **options)
    assert caught.value.result == short
    assert_same_model(short, cp_coupled(blocks, 3, init=short, max_iter=0, tol=0, **options))
    assert cp_coupled(blocks, 3, init=short, **options).rel_error < short.rel_error


def test_a_start_is_matched_by_its_labels():
    tensor, table = labelled(*planted(PAIR)[0])
    fit = cp_coupled([tensor, table], 3)
    for init in (fit, fit.to_frames()):
        again = cp_coupled([tensor[::-1], table], 3, init=init, max_iter=0, tol=0)
        assert again.rel_error == pytest.approx(fit.rel_error)


def test_the_data_stay_as_they_are_and_a_call_repeats():
    blocks, _, _ = planted(PAIR)
    for block in blocks:
        block.flags.writeable = False
    assert cp_coupled(blocks, 3, modes=PAIR) == cp_coupled(blocks, 3, modes=PAIR)
    first, second = (cp_coupled(blocks, 3, modes=PAIR, init="random", rng=1) for _ in range(2))
    assert first == second


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning", "ignore::fastcp.DataWarning")
@pytest.mark.parametrize(
    ("block_weights", "rank", "ridge", "prototype"),
    [
        ([1, 1], 2, None, 0.6961),
        ([1, 1], 6, None, 0.6091),
        ("equal", 2, None, 0.7469),
        ("equal", 6, 0, 0.5831),
    ],
)
def test_serology(data_folder, block_weights, rank, ridge, prototype):
    data = np.load(data_folder / "serology.npz")
    tensor = xr.DataArray(data["tensor"], {"subject": data["subject"]}, ["subject", "j", "k"])
    glycans = xr.DataArray(data["glycans"], {"subject": data["glycan_subject"]}, ["subject", "l"])
    fit = cp_coupled([tensor, glycans], rank, block_weights=block_weights, ridge=ridge)
    assert fit.rel_error == pytest.approx(prototype, rel=0.005)
