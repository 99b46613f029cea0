"""The plain Algorithm 2 of docs/method.md gives what the library gives."""

import re
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close, random_problem

import fastcp

PAGE = Path(__file__).parent.parent / "docs" / "method.md"
SHAPES = [(4, 7), (5, 3, 6), (3, 1, 4, 5), (1, 4, 1), (2, 5, 3, 4, 2), (2, 3, 2, 4, 3, 2)]


@pytest.fixture(scope="module")
def all_mode_mttkrp():
    blocks = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.S)
    (code,) = [block for block in blocks if "def all_mode_mttkrp" in block]
    names = {}
    exec(code, names)
    return names["all_mode_mttkrp"]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_code_on_the_page_agrees_at_every_split(all_mode_mttkrp, shape, rank, dtype):
    Y, factors = random_problem(shape, rank, dtype)
    expected = fastcp.mttkrp_all(Y, factors)
    for split in range(1, Y.ndim):
        actual = all_mode_mttkrp(Y, [np.conj(factor) for factor in factors], split)
        for ours, theirs in zip(actual, expected, strict=True):
            assert_close(ours, theirs)
