"""The blocks and the options that `cp_coupled` takes, and those that it refuses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from planted_blocks import planted

from fastcp import cp, cp_coupled

PAIR = ["ijk", "il"]
(TENSOR, MATRIX), TRUTH, _ = planted(PAIR, 2)


def by_subject(values, labels):
    dims = ["subject", *(f"{values.ndim}{axis}" for axis in range(1, values.ndim))]
    return xr.DataArray(values, None if labels is None else {"subject": list(labels)}, dims)


def pair(first, second):
    return [by_subject(TENSOR, first), by_subject(MATRIX, second)]


LETTERS = "abcdefghijklmn"


@pytest.mark.parametrize(
    ("blocks", "options", "message"),
    [
        (
            [TENSOR, MATRIX],
            {"modes": ["ijk", "lm"]},
            r"blocks\[1\] shares no mode with blocks\[0\]",
        ),
        ([TENSOR, MATRIX] * 2, {"modes": [*PAIR, "abc", "ad"]}, r"blocks\[2\] shares no mode"),
        ([TENSOR, MATRIX], {"modes": None}, r"blocks\[0\] has no names.*modes=\["),
        ([xr.DataArray(TENSOR), xr.DataArray(MATRIX)], {"modes": None}, "has no names"),
        ([TENSOR, MATRIX], {"modes": ["ijk", "ij"]}, r"'j' has two lengths: 11 in .* 12 in axis 1"),
        ([TENSOR], {"modes": ["iik"]}, "'i' has two lengths: 14 in axis 0 .* 11 in axis 1"),
        (pair(LETTERS, LETTERS.upper()), {}, "'i' have nothing in common.*a, b, c.*A, B, C"),
        (pair(LETTERS, "a" * 14), {}, r"must be distinct, but axis 0 of blocks\[1\] repeats a"),
        (
            [*pair(LETTERS, LETTERS[::-1]), MATRIX],
            {"modes": [*PAIR, "im"]},
            r"axis 0 of blocks\[2\] has no labels",
        ),
        ([TENSOR, MATRIX], {"modes": ["ijk"]}, "an item for each of the 2 blocks"),
        ([TENSOR, MATRIX], {"modes": ["ij", "il"]}, r"3 names for blocks\[0\]"),
        ([TENSOR, MATRIX], {"modes": [(0, 1, 2), (0, 3)]}, r"3 names for blocks\[0\]"),
        ({"a": TENSOR, "b": MATRIX}, {"modes": {"a": "ijk"}}, r"must have the keys \['a', 'b'\]"),
        ([], {"modes": None}, "at least one"),
        ([TENSOR, MATRIX[:, 0]], {}, r"blocks\[1\] must have order 2"),
        ([TENSOR, 0 * MATRIX], {}, r"every observed entry of blocks\[1\] is zero"),
        ([TENSOR, np.nan * MATRIX], {}, r"in blocks\[1\], .*no observed entry"),
        ({"a": TENSOR, "b": np.inf * MATRIX}, {}, r"in blocks\['b'\], .*(infinite|finite)"),
        ([TENSOR, MATRIX], {"block_weights": "same"}, "block_weights.*'equal'"),
        ([TENSOR, MATRIX], {"block_weights": [1, 0]}, "block_weights must be .* above 0"),
        ([TENSOR, 1e-40 * MATRIX], {"block_weights": [1, 1]}, r"blocks\[1\] counts for nothing"),
        ([TENSOR, MATRIX], {"nonneg": ["x"]}, "nonneg.*'x'"),
        ([TENSOR, MATRIX], {"init": "gevd"}, "init must be one of"),
        ([TENSOR, MATRIX], {"init": {"i": TRUTH["i"]}}, "init has no factor for mode 'j'"),
        ([TENSOR, MATRIX], {"init": TRUTH | {"l": TRUTH["k"]}}, r"'l' of init must have shape"),
        ([TENSOR, MATRIX], {"init": TRUTH, "n_starts": 3}, "n_starts cannot be 3"),
        ([TENSOR, MATRIX], {"ridge": -1}, "ridge"),
        ([TENSOR, MATRIX], {"rank": 0}, "rank"),
    ],
)
def test_bad_values_are_refused_by_their_cause(blocks, options, message):
    with pytest.raises(ValueError, match=message):
        cp_coupled(blocks, **{"rank": 2, "modes": PAIR} | options)


@pytest.mark.parametrize(
    ("blocks", "options", "message"),
    [
        (TENSOR, {}, r"pass a single block as \[Y\]"),
        ([TENSOR], {"modes": "ijk"}, "modes must be a list"),
        ({(1, 2): TENSOR}, {}, "keys of blocks must be text or integers"),
        ([TENSOR, 1j * MATRIX], {"modes": PAIR}, r"in blocks\[1\], .*real data"),
        ([TENSOR], {"init": list(TRUTH.values())}, "a dict of factors by name"),
    ],
)
def test_bad_types_are_refused_by_their_cause(blocks, options, message):
    with pytest.raises(TypeError, match=message):
        cp_coupled(blocks, 2, **options)


def test_a_rank_beyond_the_memory_is_refused():
    with pytest.raises((MemoryError, ValueError), match="rank 1000000"):
        cp_coupled([TENSOR, MATRIX], 10**6, modes=PAIR)


def test_all_ways_to_name_the_modes_give_one_fit():
    expected = cp_coupled([TENSOR, MATRIX], 2, modes=PAIR)
    tensor = xr.DataArray(TENSOR, dims=list("ijk"))
    calls = [
        ([TENSOR, MATRIX], [tuple("ijk"), ["i", "l"]]),
        ({"a": TENSOR, "b": MATRIX}, {"b": "il", "a": "ijk"}),
        ([tensor, pd.DataFrame(MATRIX)], [None, "il"]),
        ([tensor, MATRIX.tolist()], ["kji", "il"]),
        (xr.Dataset({"a": tensor, "b": (("i", "l"), MATRIX)}), None),
    ]
    for blocks, modes in calls:
        fit = cp_coupled(blocks, 2, modes=modes)
        assert fit.dims == tuple("ijkl")
        np.testing.assert_allclose(fit.weights, expected.weights)


def test_an_axis_without_a_name_is_a_mode_of_its_own():
    table = pd.DataFrame(MATRIX, pd.Index(list(LETTERS), name="subject"))
    fit = cp_coupled({"tensor": by_subject(TENSOR, LETTERS), "a": table, "b": 2 * table}, 2)
    assert fit.modes["a"] == ("subject", "a_mode_1") and fit.modes["b"] == ("subject", "b_mode_1")


def test_numbers_are_joined_with_the_text_that_spells_them():
    fit = cp_coupled(pair(range(100, 114), map(str, range(113, 99, -1))), 1)
    assert fit.coords["subject"].tolist() == list(range(100, 114))
    assert fit.rel_error == pytest.approx(
        cp_coupled([TENSOR, MATRIX[::-1]], 1, modes=PAIR).rel_error
    )


def test_only_the_names_in_nonneg_are_bounded():
    blocks, _, _ = planted(PAIR, 1)
    fit = cp_coupled(blocks, 1, modes=PAIR, nonneg=["j", "l"])
    assert [name for name, x in fit.factors.items() if x.min() >= 0] == ["j", "l"]
    assert list(fit.constraints) == ["j", "l"]


def test_blocks_given_to_cp_are_pointed_to_cp_coupled():
    with pytest.raises(ValueError, match=r"fitted together by fastcp\.cp_coupled"):
        cp([TENSOR, MATRIX], 2)
