"""The Gram matrices of the observed entries, for each pattern of holes, against einsum."""

import itertools

import numpy as np
import pytest
from marks import slow
from reference import LETTERS, assert_close, dense, normal, planted, random_mask

import fastcp
from fastcp._gradients.dense_data import DenseData
from fastcp._storage.opening import open_tensor


def repeated(shape, modes, missing=0.3):
    small = random_mask([size if m in modes else 1 for m, size in enumerate(shape)], missing)
    return np.broadcast_to(small, shape).copy()


def without(mask, *indices):
    for index in indices:
        mask[index] = False
    return mask


SHAPE, FOUR = (40, 51, 33), (17, 12, 19, 21)
# The mask, and the pattern that it should get.
MASKS = {
    "one hole": (without(np.ones(SHAPE, bool), (3, 4, 5)), "_Listed"),
    "few": (random_mask(FOUR, 0.01), "_Listed"),
    "a slice nearly empty": (without(random_mask((90, 70, 80), 0.001), np.s_[7, 1:]), "_Listed"),
    "few observed": (random_mask(FOUR, 0.985), "_Listed"),
    "half": (random_mask(SHAPE, 0.5), "whole"),
    "half, order 5": (random_mask((5, 1, 9, 4, 30), 0.5), "whole"),
    "half, a matrix": (random_mask((70, 9), 0.5), "whole"),
    "bands": (repeated(SHAPE, (1, 2)), "_Repeated"),
    "fibres": (repeated(FOUR, (0, 3)), "_Repeated"),
    "three of four": (repeated(FOUR, (0, 1, 3)), "_Repeated"),
    "absent samples": (without(np.ones(SHAPE, bool), np.s_[::3], np.s_[:, 7]), "_Repeated"),
    "bands and absent samples": (without(repeated(SHAPE, (0, 2)), np.s_[:, ::4]), "_Repeated"),
    "bands and a few": (repeated(SHAPE, (1, 2)) & random_mask(SHAPE, 0.003, 5), "_Listed"),
    "all three": (without(repeated(FOUR, (1, 2)) & random_mask(FOUR, 0.003, 5), 2), "_Listed"),
}  # fmt: skip


def expected_grams(mask, mode, first, second):
    others = [m for m in range(mask.ndim) if m != mode]
    pairs = [first[m].conj()[:, :, None] * second[m][:, None] for m in others]
    formula = ",".join([LETTERS[: mask.ndim], *("srq" + LETTERS[m] for m in others)])
    return np.einsum(f"{formula}->srq{LETTERS[mode]}", mask, *pairs, optimize=True)


def pattern_of(mask, dtype=float):
    return DenseData(open_tensor(np.where(mask, 1, np.nan).astype(dtype))).pattern


@pytest.mark.parametrize(
    ("dtype", "count", "ranks"),
    [
        (float, 1, (1, 1)),
        (float, 3, (5, 5)),
        (float, 2, (3, 7)),
        (complex, 2, (3, 3)),
        (complex, 1, (2, 3)),
    ],
)
@pytest.mark.parametrize("name", MASKS)
def test_gram_matrices(kernel, name, dtype, count, ranks):
    mask, rng = MASKS[name][0], np.random.default_rng(0)
    pattern = pattern_of(mask, dtype)
    first, second = ([normal(rng, (count, r, size), dtype) for size in mask.shape] for r in ranks)
    second = first if ranks[0] == ranks[1] else second
    for mode in [*range(mask.ndim)] * 2:
        grams, expected = (
            pattern.grams(mode, first, second),
            expected_grams(mask, mode, first, second),
        )
        assert_close(np.broadcast_to(grams.reshape(*grams.shape[:3], -1), expected.shape), expected)
        # As in a sweep, so that anything kept from before would show.
        first[mode] = normal(rng, first[mode].shape, dtype)


@pytest.mark.parametrize("name", MASKS)
def test_the_pattern_is_found_in_any_order_of_the_modes(kernel, name):
    mask, kind = MASKS[name]
    for axes in itertools.islice(itertools.permutations(range(mask.ndim)), 0, 24, mask.ndim - 1):
        for layout in "CK":
            found = type(pattern_of(mask.transpose(axes).copy(layout))).__name__
            assert found in ({"_Packed", "_Dense"} if kind == "whole" else {kind})


def test_a_component_inside_the_holes_of_a_slice_loses_no_digits(kernel):
    mask, rng = np.ones(SHAPE, bool), np.random.default_rng(0)
    mask[5, :4, :4] = False
    factors = [rng.random((1, 2, size)) for size in SHAPE]
    for factor in factors[1:]:
        factor[0, 0, :4] *= 1e9
    grams = pattern_of(mask).grams(0, factors, factors)
    np.testing.assert_allclose(grams, expected_grams(mask, 0, factors, factors), rtol=1e-10)


def test_a_component_inside_the_holes_of_every_slice_loses_no_digits(kernel):
    mask, rng = random_mask(SHAPE, 0.002), np.random.default_rng(0)
    mask[:-1, 0, 0] = False
    factors = [rng.random((1, 2, size)) for size in SHAPE]
    for factor in factors[1:]:
        factor[0, 0, 0] *= 1e9
    grams = pattern_of(mask).grams(0, factors, factors)
    np.testing.assert_allclose(grams, expected_grams(mask, 0, factors, factors), rtol=1e-10)


@pytest.mark.filterwarnings("ignore::fastcp.DataWarning", "ignore::fastcp.DegeneracyWarning")
@pytest.mark.parametrize("solver", ["cp_als", "cp_lbfgs", slow("cp_lm"), slow("cp_ntf")])
@pytest.mark.parametrize("name", ["few", "half", "bands and absent samples", "all three"])
def test_iterates_are_those_of_a_mask_that_is_read_in_blocks(kernel, name, solver, tmp_path):
    h5py, mask = pytest.importorskip("h5py"), MASKS[name][0]
    Y = np.where(mask, planted(mask.shape, 3, 0.1, positive=True)[0], np.nan)
    options = {"init": planted(mask.shape, 3, positive=True, seed=1)[1], "tol": 0, "max_iter": 3}
    with h5py.File(tmp_path / "Y.h5", "w") as file, fastcp.use_workspace(2**20):
        file["Y"] = Y
        expected = dense(getattr(fastcp, solver)(file["Y"], 3, **options))
    assert_close(dense(getattr(fastcp, solver)(Y, 3, **options)), expected, 1e-6)
