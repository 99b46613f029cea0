"""Labels that only look equal, and equal labels among others."""

import numpy as np
import pytest

from fastcp._inputs.coordinates import find, scale_of


def test_an_id_with_an_underscore_is_no_number():
    ids = np.array(["1_1", "1_2", "12"])
    assert scale_of(ids) is None
    assert find(ids, np.array([11, 12])).tolist() == [-1, -1, 1]


def test_signed_and_unsigned_ids_match_exactly():
    unsigned = np.array([2**53 + 1, 2**64 - 1, 2**53 + 2], "u8")
    signed = np.array([2**53, 2**53 + 1, -1], "i8")
    assert find(unsigned, signed).tolist() == [1, -1, -1]
    assert find(signed, unsigned).tolist() == [-1, 0, -1]


def test_a_single_small_label_has_a_relative_tolerance():
    assert find(np.array([7e-7, np.float32(3e-7)]), np.array([3e-7])).tolist() == [-1, 0]


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["300", "301"], np.array([300.0, 301.0])),
        (["2024-01-01", "2024-01-02"], np.array(["2024-01-01", "2024-01-02"], "M8[ns]")),
    ],
)
def test_a_word_does_not_hide_the_labels_beside_it(texts, values):
    headings = np.array([texts[1], "total", texts[0]])
    assert find(headings, values).tolist() == [1, -1, 0]
    assert find(values, headings).tolist() == [2, 0]
