"""`find_outliers` and `match_components`."""

import pickle
import re

import numpy as np
import pytest
from reference import assert_close, planted, random_mask, summed
from stores import listed

import fastcp
from fastcp import CPModel, find_outliers, match_components


def clean(seed, shape=(30, 15, 10), draw="random"):
    rng = np.random.default_rng(seed)
    Y = summed([getattr(rng, draw)((shape[0], 3)), *(rng.random((size, 3)) for size in shape[1:])])
    return Y + 0.05 * Y.std() * rng.normal(size=shape)


def spoilt():
    Y = clean(0)
    Y[[3, 4], 5:8, 2:6] += 0.4
    Y[9] *= 12
    return Y


def test_the_outliers_of_dorrit(data_folder, kernel):
    Y = np.load(data_folder / "ranks/dorrit27.npz")["tensor"]
    found = set(find_outliers(Y, 4, nonneg=True).indices)
    assert found == {1, 2, 4, 9}


@pytest.mark.parametrize("draw", ["random", "standard_normal", "standard_exponential"])
def test_few_clean_samples_are_flagged(draw):
    assert sum(len(find_outliers(clean(seed, draw=draw), 3).indices) for seed in range(6)) <= 9


def ranging(seed, power):
    """Maps whose strengths differ a thousandfold, with noise that grows as this power of them."""
    rng = np.random.default_rng(seed)
    amounts = np.geomspace(1, 1000, 40)[:, None] * rng.uniform(0.3, 1, (40, 3))
    signal = summed([amounts, rng.random((14, 3)), rng.random((10, 3))])
    deviations = 0.03 * signal**power
    return signal + deviations * rng.normal(size=signal.shape), deviations


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_a_sample_is_judged_by_the_noise_at_its_own_strength(power):
    Y, deviations = ranging(0, power)
    rng = np.random.default_rng(1)
    for sample, size in ((2, 3), (20, 6), (37, 2)):
        Y[sample] += size * deviations[sample] * rng.normal(size=Y.shape[1:])
    report = find_outliers(Y, 3)
    assert report.indices.tolist() == [2, 20, 37]
    assert re.findall(r"^ *(\d+)  ", str(report), re.M) == ["20", "2", "37"]
    ratios = report.expected_residuals / (deviations**2).mean(axis=(1, 2))
    assert ratios.min() > 0.6 and ratios.max() < 1.5


def test_a_blank_is_no_suspect_although_the_others_show_no_floor_of_noise():
    Y, _ = ranging(0, 1)
    Y[0] = 0.02 * np.random.default_rng(1).normal(size=Y.shape[1:])
    assert 0 not in find_outliers(Y, 3).indices


def test_a_long_table_keeps_the_worst():
    rng = np.random.default_rng(0)
    noise = np.where(np.arange(250) % 5, 0.01, 0.05)
    noise[-1] = 2
    Y = summed([rng.uniform(0.3, 1, (size, 1)) for size in (250, 12, 10)])
    report = find_outliers(Y + noise[:, None, None] * rng.normal(size=Y.shape), 1)
    assert len(report.indices) == 51 and str(report).splitlines()[1].split()[0] == "249"
    assert "worst 40" in str(report)


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning", "ignore::fastcp.ConvergenceWarning")
def test_the_order_of_the_samples_does_not_choose_among_minima():
    """Normalised noise has many minima, and no norm to sort its samples by."""
    rng = np.random.default_rng(0)
    Y = rng.standard_t(3, size=(24, 8, 7))
    Y /= np.linalg.norm(Y, axis=(1, 2), keepdims=True)
    order = rng.permutation(24)
    plain = find_outliers(Y, 2, max_iter=100)
    shuffled = find_outliers(1e3 * Y[order], 2, max_iter=100)
    assert sorted(order[shuffled.indices]) == plain.indices.tolist()
    assert_close(shuffled.residuals, 1e6 * plain.residuals[order], 1e-3)


def test_the_report():
    xr = pytest.importorskip("xarray")
    Y, mask = spoilt(), random_mask((30, 15, 10), 0.1)
    mask[20], mask[21, ::2] = False, False
    names = {"who": [f"<{n}>" for n in range(30)]}
    labelled = xr.DataArray(np.where(mask, Y, np.nan), names, ["who", "b", "c"]).T
    with pytest.warns(fastcp.DataWarning, match="who <20>"):
        report = pickle.loads(pickle.dumps(find_outliers(labelled, 3, "who")))
    assert report.indices.tolist() == [3, 4, 9] and report.fit.shape == (10, 15, 27)
    flags = (report.residuals > report.residual_cutoffs) | (
        report.leverages > report.leverage_cutoff
    )
    assert report.to_frame()["suspect"].tolist() == flags.tolist() and np.isnan(
        report.residuals[20]
    )
    kept = np.delete(labelled.values, [3, 4, 9], 2)
    expected = np.nanmean((kept - report.fit.predict())[..., -9:] ** 2, axis=(0, 1))
    assert_close(report.residuals[-9:], expected, 0.01)
    assert_close(report.leverages[-9:], fastcp.leverage(report.fit, 2)[-9:], 0.01)
    assert "<9>" in str(report) and "&lt;9&gt;" in report._repr_html_()


@pytest.mark.parametrize("kind", ["hdf5", "list", "weights", "huber", "poisson"])
def test_other_storages_and_losses(kind, tmp_path):
    Y, options = spoilt(), {"n_starts": 1, "tol": 1e-6, "nonneg": True}
    if kind == "hdf5":
        with pytest.importorskip("h5py").File(tmp_path / "Y", "w") as file:
            found = find_outliers(file.create_dataset("Y", data=Y), 3, **options)
    else:
        options |= {"weights": {"entry_weights": np.arange(1.0, 11)}, "list": {}}.get(
            kind, {"loss": kind}
        )
        Y = np.random.default_rng(0).poisson(200 * Y.clip(0)) if kind == "poisson" else Y
        found = find_outliers(listed(Y) if kind == "list" else Y, 3, **options)
    assert found.indices.tolist() == [3, 4, 9]


def test_exact_data_have_no_outliers_and_few_samples_are_refused():
    assert "None of the 12" in str(
        find_outliers(planted((12, 6, 5), 2, noise=0, positive=True)[0], 2)
    )
    with pytest.raises(ValueError, match="at least 5 samples"):
        find_outliers(clean(0)[:4], 3)


@pytest.mark.parametrize("skip_mode", [None, 0])
@pytest.mark.parametrize("dtype", [float, complex])
def test_matching_undoes_order_and_signs(skip_mode, dtype):
    rng = np.random.default_rng(0)

    def turn(shape):
        return (
            np.exp(1j * rng.normal(size=shape)) if dtype is complex else rng.choice([-1, 1], shape)
        )

    a = [rng.normal(size=(size, 4)) * turn((size, 4)) for size in (7, 8, 9)]
    b = CPModel([(x + 0.05 * rng.normal(size=x.shape))[:, [2, 0, 3, 1]] * turn(4) for x in a])
    match, modes = match_components(a, b, skip_mode=skip_mode), range(int(skip_mode == 0), 3)
    assert match.order.tolist() == [1, 3, 0, 2]
    assert match.score == fastcp.factor_match_score(a, b, skip_mode=skip_mode)
    assert_close(match.aligned.to_tensor(), b.to_tensor())
    for place, mode in enumerate(modes):
        x, y = (own / np.linalg.norm(own, axis=0) for own in (a[mode], match.aligned.factors[mode]))
        assert_close(match.congruences[:, place], (x.conj() * y).sum(axis=0))


def test_matching_models_of_other_ranks():
    a = planted((7, 8, 9), 3)[1]
    match = match_components(a, b := [x[:, [2, 0]] for x in a])
    assert match.order.tolist() == [1, -1, 0] and np.isnan(match.congruences[1]).all()
    assert "-" in str(match) and match.to_frame()["congruence"][2] == pytest.approx(1)
    assert match_components(b, a).aligned == CPModel([x[:, [2, 0, 1]] for x in a])


def test_samples_of_zeros_do_not_set_what_is_typical():
    rng = np.random.default_rng(0)
    Y = fastcp.CPModel([rng.random((size, 2)) for size in (40, 12, 10)]).to_tensor()
    Y += 0.01 * rng.normal(size=Y.shape)
    Y[:22], Y[30, 3] = 0, Y[30, 3] + 0.3
    assert fastcp.find_outliers(Y, 2).indices.tolist() == [30]
    assert fastcp.find_outliers(Y * 1e-130, 2).indices.tolist() == [30]
    for scale in (1e-200, 1e200):
        with pytest.raises(ValueError, match="out of the range"):
            fastcp.find_outliers(Y * scale, 2)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_suspects_do_not_depend_on_the_unit_of_weighted_data(unit):
    weights = np.full((30, 1, 1), unit**-2)
    report, plain = (
        find_outliers(unit * spoilt(), 3, entry_weights=weights),
        find_outliers(spoilt(), 3),
    )
    assert report.indices.tolist() == plain.indices.tolist() == [3, 4, 9]
    assert report.residual_cutoff == pytest.approx(plain.residual_cutoff, rel=1e-2)


def test_warnings_about_a_part_name_each_sample_once_by_its_own_index():
    Y = spoilt()
    Y[[12, 20, 27]] = np.nan
    for call in (lambda: find_outliers(Y, 3), lambda: fastcp.split_half(Y, 1, n_splits=3)):
        with pytest.warns(fastcp.DataWarning) as caught:
            call()
        named = re.findall(r"at index ([\d, ]+):", " ".join(str(x.message) for x in caught))
        assert sorted(map(int, ",".join(named).split(","))) == [12, 20, 27]
