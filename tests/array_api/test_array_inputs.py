"""What the functions accept, what they refuse, and what the package may import."""

import numpy as np
import pytest
from modules import MODULES, imports_of
from reference import assert_close, dense, mttkrp, planted, random_problem

from fastcp import array_api

Y, FACTORS = planted((4, 5, 6), 2, positive=True)
A, B, C = FACTORS
PRODUCTS = [array_api.mttkrp_all, array_api.mttkrp_sweep, array_api.squared_error]
SOLVERS = [array_api.cp_als, array_api.cp_ntf]
SHORT = {"tol": 0, "max_iter": 3}
COUNTS = np.round(3 * Y)
FORMS = {
    "integers": COUNTS.astype("i2"),
    "booleans": COUNTS > 2,
    "half precision": COUNTS.astype("f2"),
    "nested lists": COUNTS.tolist(),
    "other byte order": COUNTS.astype(">f8"),
    "Fortran order": np.asfortranarray(COUNTS),
    "transposed": COUNTS.transpose(1, 0, 2),
    "sliced": COUNTS[::-1, ::2, 1:],
    "broadcast": np.broadcast_to(COUNTS[:1], COUNTS.shape),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_type_and_layout_gives_the_result_of_plain_floats(form):
    given = FORMS[form]
    plain = np.array(given, float, order="C")
    _, factors = random_problem(plain.shape, 2)
    assert_close(array_api.mttkrp_all(given, factors)[1], array_api.mttkrp_all(plain, factors)[1])
    for solver in SOLVERS:
        assert_close(dense(solver(given, 2, **SHORT)), dense(solver(plain, 2, **SHORT)), 1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_masked_entry_is_missing_whatever_lies_under_the_mask(solver):
    is_missing = Y < 0.1
    masked = np.ma.array(np.where(is_missing, np.inf, Y), mask=is_missing)
    with_nan = solver(np.where(is_missing, np.nan, Y), 2, **SHORT)
    assert is_missing.any()
    assert_close(dense(solver(masked, 2, **SHORT)), dense(with_nan))


@pytest.mark.parametrize("solver", SOLVERS)
def test_nothing_that_is_passed_in_is_changed(solver):
    holes = np.where(Y > 0.1, Y, np.nan)
    start = [factor.copy() for factor in FACTORS]
    for array in (holes, *start):
        array.flags.writeable = False
    init = list(start)
    solver(holes, 2, init=init, **SHORT)
    assert all(now is before for now, before in zip(init, start, strict=True))


@pytest.mark.parametrize("function", PRODUCTS)
@pytest.mark.parametrize(
    ("data", "factors", "kind", "message"),
    [
        ("Y.npy", FACTORS, TypeError, "Y must be an array of NumPy"),
        ([[1, 2], [3]], FACTORS, TypeError, "Y must be an array, or nested lists"),
        (np.ma.masked_less(Y, 1), FACTORS, TypeError, "Y is a masked array"),
        (Y.astype(str), FACTORS, TypeError, "Y must hold numbers"),
        (Y.astype(object), FACTORS, TypeError, "Y must hold numbers"),
        (Y[:0], FACTORS, ValueError, r"Y must not be empty.*\(0, 5, 6\)"),
        (Y, A, TypeError, "factors must be a list"),
        (Y, (np.ones(2), FACTORS), TypeError, r"factors\[1\] must be an array"),
        (Y, [C], ValueError, "at least 2 modes of Y, but has 1"),
        (Y, [A, B, C, C], ValueError, r"has 4 for the shape \(4, 5, 6\)"),
        (Y, [A, B], ValueError, r"factors\[0\] must have a row for each of the 5 indices"),
        (Y, [A, B.T, C], ValueError, r"factors\[1\] .* shape \(2, 5\)"),
        (Y, [A, B, C[:, :1]], ValueError, r"factors\[2\] .* 2 components"),
        (Y, [A, B, np.array(1.0)], ValueError, r"factors\[2\] must be a matrix"),
        (np.stack([Y] * 2), [np.stack([A] * 3), B, C], ValueError, "must broadcast"),
    ],
)
def test_bad_operands_are_refused_at_the_call(function, data, factors, kind, message):
    with pytest.raises(kind, match=message):
        function(data, factors)


@pytest.mark.parametrize(
    ("new", "message"),
    [(A[:3], "4 indices"), (1j * A, "is complex"), (np.stack([A, A]), "leading axes")],
)
def test_a_bad_replacement_ends_a_sweep(new, message):
    factors = list(FACTORS)
    with pytest.raises((TypeError, ValueError), match=rf"factors\[0\] .*{message}"):
        for mode, _ in array_api.mttkrp_sweep(Y, factors):
            factors[mode] = new


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"rank": 0}, ValueError, "rank must be an integer of at least 1"),
        ({"rank": 2.5}, TypeError, "rank must be an integer"),
        ({"rank": True}, TypeError, "rank must be an integer"),
        ({"rank": 10**7}, MemoryError, "rank 10000000 needs about .* PiB"),
        ({"ridge": -1}, ValueError, "ridge must be"),
        ({"ridge": "auto"}, TypeError, "ridge must be"),
        ({"tol": np.nan}, ValueError, "tol must be"),
        ({"max_iter": 0}, ValueError, "max_iter must be"),
        ({"rng": "seed"}, TypeError, "rng must be"),
        ({"batch_dims": -1}, ValueError, "batch_dims must be"),
        ({"batch_dims": 2}, ValueError, "at least 2 axes after its batch_dims=2"),
        ({"Y": Y[0, 0]}, ValueError, "at least 2 axes"),
        ({"Y": np.where(Y > 1, np.inf, Y)}, ValueError, "Y has an infinite entry"),
        ({"Y": np.stack([Y, np.inf * Y]), "batch_dims": 1}, ValueError, r"Y\[1\] has an infinite"),
        ({"init": "svd"}, ValueError, "init must be .*'auto'.*'random'"),
        ({"init": None}, TypeError, "init must be"),
        ({"init": [A, B]}, ValueError, "each of the 3 modes, but has 2.*batch_dims"),
        ({"init": FACTORS, "rank": 3}, ValueError, "factor 0 of init .* 3 components"),
        ({"init": [A, B, np.nan * C]}, ValueError, "init must be finite"),
        ({"init": [A, 1j * B, C]}, TypeError, "factor 1 of init is complex"),
        ({"init": [np.stack([A, A]), B, C]}, ValueError, r"leading axes \(2,\)"),
        ({"init": (np.ones(3), FACTORS)}, ValueError, "weights of init must have the shape"),
    ],
)
def test_bad_arguments_of_a_solver_are_named(solver, changes, kind, message):
    with pytest.raises(kind, match=message):
        solver(**{"Y": Y, "rank": 2} | changes)


@pytest.mark.filterwarnings("ignore:overflow:RuntimeWarning")
def test_data_whose_weights_would_overflow_are_refused():
    with pytest.raises(ValueError, match="the norm of Y overflows float32"):
        array_api.cp_als(np.full((4, 4), 3e38, "f4"), 1)


def test_ntf_refuses_what_cannot_be_non_negative():
    with pytest.raises(TypeError, match="Y must be real"):
        array_api.cp_ntf(1j * Y, 2)
    with pytest.raises(ValueError, match="init must not be negative"):
        array_api.cp_ntf(Y, 2, init=[A, -B, C])


def test_mixed_libraries_and_devices_are_refused():
    xp = pytest.importorskip("array_api_strict")
    here = [xp.asarray(factor) for factor in FACTORS]
    there = xp.asarray(Y, device=xp.Device("device1"))
    for call in (*PRODUCTS, lambda data, factors: array_api.cp_als(data, 2, init=factors)):
        with pytest.raises(TypeError, match="from numpy, but Y is from array_api_strict"):
            call(there, FACTORS)
        with pytest.raises(ValueError, match=r"on the device .*CPU.*, but Y is on .*device1"):
            call(there, here)


@pytest.mark.parametrize("module", [name for name in MODULES if name.startswith("array_api.")])
def test_the_package_imports_nothing_of_the_engine(module):
    """It shares only the classes of warnings, and the checks of plain options and of memory."""
    allowed = ("outside.", "array_api.", "_utils.validate.", "_utils.warnings.", "_utils.sizes.")
    assert [name for name in imports_of(module) if not name.startswith(allowed)] == []


def test_dask_serves_the_products_and_is_refused_by_the_solvers():
    dask = pytest.importorskip("dask.array")
    lazy, *factors = (dask.from_array(array, chunks=3) for array in (Y, *FACTORS))
    assert_close(array_api.mttkrp_all(lazy, factors)[1].compute(), mttkrp(Y, FACTORS, 1))
    with pytest.raises(TypeError, match="Y is a Dask array"):
        array_api.cp_als(lazy, 2)


def test_sparse_arrays_are_refused():
    sparse = pytest.importorskip("sparse")
    with pytest.raises(TypeError, match="Y is sparse"):
        array_api.cp_als(sparse.zeros((2, 2)), 1)
