"""The warning for a component that lies where no sample was measured."""

import re
import warnings

import numpy as np
import pytest
from incomplete import peaks
from reference import dense, match, random_mask

import fastcp

EMISSION, EXCITATION = np.arange(280, 551, 6.0), np.arange(245, 451, 10.0)
BELOW_SCATTER = EMISSION[:, None] < EXCITATION + 15


def maps(emission, excitation):
    """Two substances, of which the weaker peaks at these wavelengths, and the true factors."""
    rng = np.random.default_rng(0)
    truth = [
        rng.uniform(0.5, 1.5, (12, 2)) * [1, 0.5],
        peaks(EMISSION, [450, emission], [35, 35]),
        peaks(EXCITATION, [300, excitation], [30, 35]),
    ]
    return dense((None, truth)) + 1e-4 * rng.normal(size=(12, *BELOW_SCATTER.shape)), truth


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
def test_the_peak_is_named_by_its_labels_in_any_order_of_the_modes(axes):
    xr = pytest.importorskip("xarray")
    Y, truth = maps(352, 355)
    coords = {"emission": EMISSION, "excitation": EXCITATION}
    Y = xr.DataArray(np.where(BELOW_SCATTER, np.nan, Y), coords, ["sample", *coords])
    with pytest.warns(fastcp.DataWarning, match="no sample was measured.*enter zeros") as caught:
        fastcp.cp(Y.transpose(*np.take(Y.dims, axes)), 2, nonneg=True)
    (message,) = (str(warning.message) for warning in caught)
    assert message.startswith("component 1 peaks at")
    assert "emission 352" in message and "excitation 355" in message
    squares = np.outer(truth[1][:, 1], truth[2][:, 1]) ** 2
    share = int(re.search(r"(\d+)%", message)[1])
    assert share == pytest.approx(100 * squares[BELOW_SCATTER].sum() / squares.sum(), abs=1.5)


def test_the_report_on_ranks_notes_it():
    Y = np.where(BELOW_SCATTER, np.nan, maps(352, 355)[0])
    with pytest.warns(fastcp.DataWarning, match="at rank 2, component 1 peaks"):
        report = fastcp.select_rank(Y, [1, 2], nonneg=True)
    assert report.to_frame()["notes"][2].startswith("recommended, unmeasured peak")
    assert "where no sample was measured" in report.reason


def test_a_short_mode_along_which_the_gap_varies_does_not_hide_it():
    Y, truth = maps(352, 355)
    wider_gap = EMISSION[:, None] < EXCITATION + 25
    Y = np.stack([np.where(BELOW_SCATTER, np.nan, Y), np.where(wider_gap, np.nan, Y)], axis=-1)
    with pytest.warns(fastcp.DataWarning, match="component 1 peaks .* no sample was measured"):
        fastcp.cp_als(Y, 2, init=[*truth, np.ones((2, 2))])


def test_a_stored_tensor_gets_the_same_warning(tmp_path):
    h5py = pytest.importorskip("h5py")
    Y, truth = maps(352, 355)
    with h5py.File(tmp_path / "Y.h5", "w") as file:
        file["Y"] = np.where(BELOW_SCATTER, np.nan, Y)
        with pytest.warns(fastcp.DataWarning, match="index 12 of mode 1 and index 11 of mode 2"):
            fastcp.cp_als(file["Y"], 2, init=truth)


def test_a_peak_beside_the_gap_is_not_warned_of():
    Y, truth = maps(400, 345)
    assert match(fastcp.cp(np.where(BELOW_SCATTER, np.nan, Y), 2).factors, truth) > 0.999


def test_scattered_fibres_that_cover_a_peak_are_not_warned_of():
    Y, truth = maps(400, 345)
    measured = random_mask(BELOW_SCATTER.shape, 0.6)
    measured[19:22, 9:12] = False
    assert match(fastcp.cp(np.where(measured, Y, np.nan), 2).factors, truth) > 0.999


def test_real_maps_are_warned_of_and_the_advice_cures_them(data_folder):
    data = np.load(data_folder / "aqualog.npz")
    Y, emission, excitation = data["tensor"], data["emission"], data["excitation"]
    with pytest.warns(fastcp.DataWarning, match="component 2 peaks .* no sample was measured"):
        fastcp.cp(Y, 3, nonneg=True)
    is_dark = emission[:, None] < excitation - 10
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*ignore those loadings")
        fit = fastcp.cp(np.where(is_dark, 0, Y), 3, nonneg=True)
    assert (emission[fit.factors[1].argmax(0)] > excitation[fit.factors[2].argmax(0)]).all()


@pytest.mark.parametrize("name", ["kinetic", "dorrit23", "dorrit27", "il2"])
def test_no_warning_at_an_accepted_rank(data_folder, name):
    data = np.load(data_folder / f"ranks/{name}.npz")
    fit = fastcp.cp(data["tensor"], int(data["accepted_rank"]), nonneg=bool(data["nonneg"]))
    assert fit.converged and fit.ridge == 0
