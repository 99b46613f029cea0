"""The small steps on either kernel, against plain linear algebra and against each other."""

import numpy as np
import pytest
import reference
from reference import assert_close, dense, planted, random_mask

import fastcp
from fastcp._gradients.compressed import CompressedData
from fastcp._gradients.dense_data import DenseData
from fastcp._inputs.labels import Labels
from fastcp._kernels.twins import steps_for
from fastcp._kernels.updates import numpy_steps
from fastcp._steps.alternating import Alternating
from fastcp._steps.problem import Problem
from fastcp._storage.opening import open_tensor
from fastcp._utils.algebra import unit_rows
from fastcp.constraints._option import check_constraints
from fastcp.constraints._set import ConstraintSet
from fastcp.losses._criteria import SquaredError
from fastcp.losses._option import check_loss

EPS = float(np.finfo(float).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)


def equations(rank, size, each, rows=30, seed=0):
    """Γ, G and a factor for three starts, and Γ as a matrix for each start and index."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(3, size if each else 1, rows, rank))
    matrices = np.broadcast_to(design.swapaxes(2, 3) @ design, (3, size, rank, rank))
    target = np.einsum(
        "sikr,sik->sri",
        np.broadcast_to(design, (3, size, rows, rank)),
        rng.normal(size=(3, size, rows)),
    )
    gram = matrices.transpose(0, 2, 3, 1).copy() if each else matrices[:, 0].copy()
    return gram, target, rng.random(target.shape), matrices


# The last is long enough to be shared among threads.
shapes = pytest.mark.parametrize(
    ("rank", "size"), [(1, 1), (3, 5), (4, 8), (7, 43), (20, 17), (9, 1003)]
)
either_gram = pytest.mark.parametrize("each", [False, True])


@shapes
@either_gram
def test_solve(kernel, rank, size, each):
    gram, target, current, matrices = equations(rank, size, each)
    expected = np.linalg.solve(matrices, target.swapaxes(1, 2)[..., None])[..., 0].swapaxes(1, 2)
    assert_close(steps_for(kernel, gram.dtype, rank).solve(gram, target, current, EPS), expected)


@pytest.mark.parametrize(("rank", "size"), [(17, 16), (33, 3), (49, 70), (100, 33), (131, 47)])
@pytest.mark.parametrize("precision", [EPS, SINGLE_EPS])
def test_solves_and_moves_at_high_ranks(kernel, rank, size, precision):
    gram, target, current, _ = equations(rank, size, False, rows=3 * rank)
    steps = steps_for(kernel, gram.dtype, rank)
    expected = np.linalg.solve(gram, target)
    assert_close(steps.solve(gram, target, current, precision), expected, 300 * precision)

    def loss(x):
        return np.sum(x * (gram @ x - 2 * target), axis=(1, 2))

    assert_close(steps.changes(gram, target, None, current), loss(current))
    assert_close(steps.changes(gram, target, current, expected), loss(expected) - loss(current))


def test_a_complex_solve_at_a_high_rank():
    rng = np.random.default_rng(0)
    design, data = (rng.normal(size=(2, 200, n, 2)).view(complex)[..., 0] for n in (90, 9))
    gram, target = (design.conj().swapaxes(1, 2) @ x for x in (design, data))
    expected = np.linalg.solve(gram, target)
    for precision in (EPS, SINGLE_EPS):
        new = numpy_steps.solve(gram, target, 0 * target, precision)
        assert_close(new, expected, 300 * precision)
    fitted = np.sum(np.abs(design @ expected - data) ** 2 - np.abs(data) ** 2, axis=(1, 2))
    assert_close(numpy_steps.changes(gram, target, None, expected), fitted)


@pytest.mark.parametrize("scale", [1, 1e25])
@pytest.mark.parametrize("gap", [1e-2, 6e-3])
def test_single_precision_is_not_used_where_it_would_lose_half_the_digits(kernel, gap, scale):
    """Two columns nearly coincide. The larger scale is beyond the range of single precision."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(1, 300, 90))
    design[..., 60] = design[..., 5] + gap * design[..., 60]
    design *= scale
    expected = rng.normal(size=(1, 90, 20))
    gram = design.swapaxes(1, 2) @ design
    new = steps_for(kernel, gram.dtype, 90).solve(gram, gram @ expected, 0 * expected, SINGLE_EPS)
    assert_close(new, expected, 1e-9)


@pytest.mark.parametrize("precision", [EPS, SINGLE_EPS])
def test_a_singular_solve_at_a_high_rank_fits(kernel, precision):
    gram, target, new, _ = equations(90, 21, False, rows=40)
    # A component of zero keeps its values.
    gram[:, 9] = gram[:, :, 9] = target[:, 9] = 0
    idle = new[:, 9].copy()
    for _ in range(4):
        new = steps_for(kernel, gram.dtype, 90).solve(gram, target, new, precision)
    assert_close(gram @ new, target, 1e-8)
    assert np.array_equal(new[:, 9], idle) and np.abs(new).max() < 10


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("cosine", [0, 0.99])
def test_sweeps_at_a_high_rank_are_those_of_plain_least_squares(kernel, dtype, cosine):
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(9, 30, 31)).astype(dtype)
    start = [
        cosine**0.5 * rng.normal(size=(size, 1)) + (1 - cosine) ** 0.5 * rng.normal(size=(size, 60))
        for size in Y.shape
    ]
    fit = fastcp.cp_als(Y, 60, init=start, accelerate=False, tol=0, max_iter=3)
    factors = list(start)
    for mode in (0, 1, 2) * 3:
        first, second = factors[:mode] + factors[mode + 1 :]
        design = (first[:, None] * second).reshape(-1, 60)
        unfolding = np.moveaxis(Y, mode, -1).reshape(len(design), -1)
        factors[mode] = np.linalg.lstsq(design, unfolding.astype(float), rcond=None)[0].T
    error = np.linalg.norm(Y - dense((None, factors))) / np.linalg.norm(Y)
    assert fit.rel_error == pytest.approx(error, rel=1e-3 if dtype is np.float32 else 1e-9)


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("ridge", [0, 0.5])
def test_the_error_is_followed_through_extrapolated_sweeps_at_a_high_rank(kernel, dtype, ridge):
    Y = np.random.default_rng(0).normal(size=(9, 20, 21, 2)).view(complex)[..., 0]
    Y = (Y if dtype is np.complex64 else Y.real).astype(dtype)
    gaps = []

    def compare(fit):
        gaps.append(fit.rel_error - np.linalg.norm(Y - dense(fit)) / np.linalg.norm(Y))

    fastcp.cp_als(Y, 50, init="random", rng=0, ridge=ridge, tol=0, max_iter=60, callback=compare)
    assert len(gaps) == 60 and np.abs(gaps).max() < 100 * np.finfo(dtype).eps


@either_gram
def test_a_singular_solve_fits_and_stays_near(kernel, each):
    gram, target, current, matrices = equations(6, 11, each, rows=3)
    steps, new = steps_for(kernel, gram.dtype, 6), current
    # The error of each solve is a small share of the change that it makes.
    for _ in range(3):
        new = steps.solve(gram, target, new, EPS)
    assert_close(np.einsum("sirq,sqi->sri", matrices, new), target, 1e-8)
    # Nearest where each component is measured by its own scale.
    scales = np.einsum("sirr->sir", matrices)[..., None] ** -0.5
    slope = target.swapaxes(1, 2)[..., None] - matrices @ current.swapaxes(1, 2)[..., None]
    change = scales * (np.linalg.pinv(matrices * scales.swapaxes(2, 3), 1e-10) @ slope)
    assert_close(new, current + change[..., 0].swapaxes(1, 2), 1e-2)


@shapes
@either_gram
def test_hals_reaches_the_non_negative_minimum(kernel, rank, size, each):
    gram, target, x, matrices = equations(rank, size, each, rows=80)
    steps = steps_for(kernel, gram.dtype, rank)
    assert_close(
        steps.solve_nonneg(gram, target + 9, x), numpy_steps.solve_nonneg(gram, target + 9, x)
    )
    for _ in range(30):
        x = steps.solve_nonneg(gram, target, x)
    slope = np.einsum("sirq,sqi->sri", matrices, x) - target
    assert x.min() >= 0 and np.abs(np.minimum(slope, x)).max() < 1e-9


@shapes
@either_gram
def test_the_measures_of_a_step(kernel, rank, size, each):
    gram, target, old, matrices = equations(rank, size, each)
    steps, new = steps_for(kernel, gram.dtype, rank), np.cos(old)

    def loss(x):
        return np.einsum("sri,sirq,sqi->s", x, matrices, x) - 2 * np.sum(x * target, axis=(1, 2))

    assert_close(steps.changes(gram, target, old, new), loss(new) - loss(old))
    assert_close(steps.changes(gram, target, None, new), loss(new))
    mean_diagonal = np.einsum("sirr->s", matrices) / (rank * size)
    changes, distances = steps.moves(gram, target, old, new)
    assert_close(changes, loss(new) - loss(old))
    assert_close(distances, mean_diagonal * np.sum((new - old) ** 2, (1, 2)))
    assert_close(steps.grams(new), new @ new.swapaxes(1, 2))
    amounts = np.array([0, 0.5, 1])
    assert_close(steps.extrapolate(old, new, amounts), new + amounts[:, None, None] * (new - old))


def compressed(shape, lengths, missing=0):
    """The data, their tensor and its mask. Modes without a length have no basis, and the holes."""
    rng, core = np.random.default_rng(1), planted(shape, 5, 0.3, positive=True)[0]
    pairs = list(zip(lengths, shape, strict=True))
    # Rows that share no index are orthogonal, and keep the tensor positive.
    bases = [n and unit_rows(rng.random(n) * np.eye(w)[:, np.arange(n) % w])[0] for n, w in pairs]
    mask = random_mask([1 if n else w for n, w in pairs], missing)
    Y = core * mask / np.linalg.norm(core * mask)
    for basis in bases:
        Y = np.moveaxis(Y, 0, -1) if basis is None else np.tensordot(Y, basis, (0, 0))
    data = DenseData(open_tensor(core)).compressed(core, mask if missing else None)
    return CompressedData(data, bases), Y, mask


@pytest.mark.parametrize(("lengths", "missing"), [((9, 5, 14), 0), ((None, 12, None), 0.3)])
def test_compressed_data_give_the_products_of_their_tensor(kernel, lengths, missing):
    data, Y, mask = compressed((4, 5, 3), lengths, missing)
    factors = planted(Y.shape, 2)[1]
    stacked, equations = [a.T[None].copy() for a in factors], data.normal_equations((0, 1, 2), 2)
    for mode in range(3):
        assert_close(equations.at(mode, stacked)[1][0].T, reference.mttkrp(Y, factors, mode))
    error = np.sum(mask * (Y - dense((None, factors))) ** 2)
    assert data.squared_error([a.T for a in factors]) == pytest.approx(error)


@pytest.mark.parametrize("count", [1, 8, 19])
@pytest.mark.parametrize("nonneg", [(), (1,), (0, 1, 2)])
@pytest.mark.parametrize(
    ("shape", "lengths", "missing"),
    [
        ((9, 7, 11), None, 0),
        ((9, 7, 11), None, 0.002),
        ((9, 7, 11), None, 0.5),
        ((5, 4, 3, 6, 2), None, 0),
        ((5, 4, 3, 6, 2), None, 0.2),
        ((6, 7, 5), (21, 7, 9), 0),
        ((5, 4, 4, 6), (9, 8, 7, 30), 0),
        ((6, 13, 11), (21, None, None), 0.25),
        ((33, 31, 6), (None, None, 8), 0.55),
        ((17, 4, 19, 5), (None, 8, None, 5), 0.2),
        ((7, 4, 6, 5), (None, 8, None, None), 0.2),
    ],
)
def test_the_compiled_sweeps_give_the_iterates_of_the_plain_ones(
    shape, lengths, missing, nonneg, count
):
    pytest.importorskip("numba")
    with fastcp.use_kernel("numba"):
        Y = np.where(random_mask(shape, missing), planted(shape, 5, 0.3, positive=True)[0], np.nan)
        data = DenseData(open_tensor(Y))
        data = compressed(shape, lengths, missing)[0] if lengths else data
    rng, order = np.random.default_rng(0), tuple(range(len(shape)))
    starts = [[rng.random((3, size)) / size**0.5 for size in data.shape] for _ in range(count)]

    def update(mode, gram, target, factors):
        if mode in nonneg:
            return numpy_steps.solve_nonneg(gram, target, factors[mode])
        return numpy_steps.solve(gram, target, factors[mode], EPS)

    bounds = ConstraintSet(
        check_constraints(None, nonneg, data.shape, 3, Labels.blank(len(data.shape)))
    )
    loss = SquaredError(getattr(data, "core", data), check_loss("squared"))
    plain = Alternating(Problem(data, loss, bounds, 3, order), starts, update, order, True)
    compiled = data.small_sweeps(3, nonneg)
    compiled.add(starts)
    for sweeps in (1, 4, 7):
        iterates = [plain.step() for _ in range(sweeps)][-1]
        factors, squares = compiled.advance(sweeps)
        assert_close(squares, [iterate.error**2 for iterate in iterates], 1e-7)
        assert_close(factors[0], [iterate.factors[0] for iterate in iterates], 1e-5)
