"""A damaged file raises ValueError. It never crashes Python, or loads as another model."""

import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
from damage import damaged, model_files, outcomes
from matlab import Y, cells, matlab_object
from scipy.io import savemat
from scipy.sparse import csc_array

import fastcp

KINDS = ["cp.npz", "cp.mat", "parafac2.npz", "parafac2.mat", "openfluor.txt"]
RELEASED = Path(__file__).parent.parent / "released" / "at_654b7e2" / "result_labelled.mat"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "seeds", [range(100), pytest.param(range(100, 1000), marks=pytest.mark.slow)], ids=len
)
def test_truncations_and_overwrites(tmp_path, kind, seeds):
    counts = outcomes(model_files(tmp_path)[kind], seeds)
    assert counts["other"] == 0 and counts["refused"] > len(seeds) / 2


def variable_ends(content):
    end = 128
    while end < len(content):
        yield end
        end += 8 + struct.unpack_from("<I", content, end + 4)[0]


@pytest.mark.parametrize("is_old", [False, True])
def test_a_matlab_file_cut_between_two_variables(tmp_path, is_old):
    whole = (RELEASED if is_old else model_files(tmp_path)["cp.mat"]).read_bytes()
    for end in variable_ends(whole):
        (tmp_path / "cut.mat").write_bytes(whole[:end])
        with pytest.raises(ValueError, match="cannot load"):
            fastcp.load_model(tmp_path / "cut.mat")


def test_an_old_matlab_file_is_checked_against_its_copy_of_the_factors(tmp_path):
    whole = RELEASED.read_bytes()
    number = fastcp.load_model(RELEASED).factors[1][0, 0].tobytes()
    (path := tmp_path / "old.mat").write_bytes(whole.replace(number, bytes(len(number)), 1))
    with pytest.raises(ValueError, match=r"factor_1 differs from its copy, factors\{2\}"):
        fastcp.load_model(path)
    path.write_bytes(whole.replace(b"fastcp", b"fastcq", 1))
    with pytest.raises(ValueError, match="has lost the variable 'fastcp'"):
        fastcp.load_model(path)


def test_a_zip_directory_that_hides_its_last_member(tmp_path):
    model = fastcp.load_model(model_files(tmp_path)["cp.npz"])
    fastcp.CPResult(*model, **model._keywords() | {"coords": None}).save(path := tmp_path / "a.npz")
    content = bytearray(path.read_bytes())
    last = content.rindex(b"PK\1\2")
    # The length of the comment of the member before the last.
    struct.pack_into("<H", content, content.rindex(b"PK\1\2", 0, last) + 32, 200)
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        fastcp.load_model(path)


def test_no_matlab_file_crashes_the_reader(tmp_path):
    """Without compression the numbers have no check, so another result is allowed here."""
    factors = cells(Y[0].T, Y[1].T)
    variables = {
        "model": matlab_object("ktensor", **{"lambda": np.ones((3, 1)), "u": factors}),
        "study": {"name": "text", "links": csc_array(np.eye(3)), "data": Y + 1j},
    }
    savemat(path := tmp_path / "other.mat", variables)
    shutil.copy(RELEASED, old := tmp_path / "old.mat")
    calls = [
        (old, lambda: fastcp.load_model(old)),
        (path, lambda: fastcp.load_model(path)),
        (path, lambda: fastcp.load_tensor(path, "study.links")),
    ]
    for file, call in calls:
        whole = file.read_bytes()
        n_refused = 0
        for seed in range(100):
            file.write_bytes(damaged(whole, seed))
            try:
                call()
            except ValueError:
                n_refused += 1
        file.write_bytes(whole)
        assert n_refused > 20
