"""Each mechanism of the search, on a problem that is not solved without it."""

from itertools import chain, repeat

import numpy as np
import pytest
from reference import dense, match, planted

import fastcp
from fastcp._fit.batches import AlternatingBatch, CompiledBatch, new_batch
from fastcp._fit.costs import Budget
from fastcp._fit.pruning import pruned
from fastcp._fit.request import check_request
from fastcp._fit.scaling import Scaling
from fastcp._fit.search import Search
from fastcp._fit.tuning import tuned
from fastcp._methods.cp import cp_method
from fastcp._steps.least_squares import Start


def scaling_of(Y, rank, **options):
    request = check_request(cp_method(), Y, rank, options)
    return Scaling(request.read(), rank, request.settings)


def search_from(problem, starts):
    budget, rng = Budget(np.inf, np.inf), np.random.default_rng(0)
    return Search(problem, AlternatingBatch(problem), starts, None, budget, 16, rng).run()[0]


def diagonal_problem(rank):
    """Any `rank` of its ten diagonal entries are a local minimum."""
    weights = np.linspace(2, 1, 10)
    problem = scaling_of(dense((weights, [np.eye(10)] * 3)), rank).problem

    def start(entries):
        return Start([np.eye(10)[list(entries)]] * 3, "given")

    def error(entries):
        return np.linalg.norm(np.delete(weights, entries)) / np.linalg.norm(weights)

    return problem, start, error


def test_variations_leave_a_minimum_that_every_start_has_found():
    problem, start, error = diagonal_problem(5)
    best = search_from(problem, repeat(start(range(5, 10))))
    assert best.iterate.error < 0.95 * error(range(5, 10))


def test_starts_that_disagree_are_followed_by_more():
    problem, start, error = diagonal_problem(2)
    poor = [start([r, r + 1]) for r in range(3, 9)]
    with tuned(variation_rounds=0):
        best = search_from(problem, chain(poor, repeat(start([0, 1]))))
    assert best.iterate.error == pytest.approx(error([0, 1])) and best.n_agreeing >= 3


def test_a_start_that_cannot_catch_up_is_dropped():
    Y, truth = planted((12, 13, 14), 4, noise=0.001, cosine=0.97)
    options = {"init": truth, "n_starts": 4, "rng": 0, "accelerate": False}
    with tuned(patience=10**9):
        patient = fastcp.cp_als(Y, 4, max_iter=400, callback=(slow := []).append, **options)
    fit = fastcp.cp_als(Y, 4, max_iter=400, callback=(quick := []).append, **options)
    assert fit == patient and len(quick) < len(slow)


def test_a_sound_runner_up_can_win_on_the_full_tensor():
    """On the core of these data, a model that cancels is ahead by 0.01%."""
    Y = np.asarray(pytest.importorskip("tensorly.datasets").load_covid19_serology().tensor)

    @np.vectorize
    def is_sound(seed):
        return fastcp.cp(Y, 6, rng=seed).converged

    with pytest.warns(fastcp.DegeneracyWarning):
        count = is_sound(range(8)).sum()
        with tuned(keeps_sound_runner_up=False):
            assert is_sound(range(8)).sum() < count


def test_pruning_keeps_one_component_for_each_cluster():
    blocks = np.kron(np.eye(3), np.ones((4, 1)))
    Y = np.random.default_rng(0).poisson(dense((np.array([30.0, 20, 10]), [blocks] * 3)) + 0.01)
    scaling = scaling_of(Y, 3, loss="poisson")
    # The first cluster is split among three components.
    start = (np.array([10.0, 10, 10, 20, 10]), [blocks[:, [0, 0, 0, 1, 2]] + 1e-3] * 3)
    start = Start(scaling.at_rank(5).from_user(*start), "given")
    factors = pruned(scaling.problem, start, 1, np.random.default_rng(0)).factors
    assert match([factor.T for factor in factors], [blocks] * 3) > 0.97


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("kernel", ["numba"], indirect=True)
def test_compiled_sweeps_under_a_ridge_reach_the_minimum_of_the_plain_ones(kernel, nonneg):
    Y, truth = planted((9, 10, 11), 3, noise=0.1, positive=True)
    scaling = scaling_of(Y, 3, ridge=0.3, nonneg=nonneg)
    batch = new_batch(scaling.problem, 16)
    assert isinstance(batch, CompiledBatch)
    unbalanced = scaling.from_user(np.ones(3), truth)
    batch.add([Start([10 * unbalanced[0], unbalanced[1] / 10, unbalanced[2]], "given")])
    (end,) = [batch.step() for _ in range(10)][-1]
    fit = fastcp.cp_lbfgs(Y, 3, init=truth, ridge=0.3, nonneg=nonneg, tol=1e-14)
    assert end.error == pytest.approx(fit.rel_error, rel=1e-5)
    assert end.objective == pytest.approx(np.sqrt(2 * fit.objective) / np.linalg.norm(Y), rel=1e-7)


@pytest.mark.parametrize("missing", [0, 0.01])
@pytest.mark.parametrize(("shape", "noise"), [((100, 100, 100), 10), ((24, 25, 26, 27), 8)])
def test_components_far_below_the_noise_are_all_found(shape, noise, missing):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        truth = [rng.normal(size=(size, 4)) for size in shape]
        Y = dense((None, truth))
        Y += noise * Y.std() * rng.standard_normal(shape)
        Y[rng.random(shape) < missing] = np.nan
        from_truth = fastcp.cp_als(Y, 4, init=truth, tol=1e-7)
        assert match(fastcp.cp(Y, 4).factors, from_truth.factors) > 0.999


def test_a_sketch_alone_loses_such_components():
    rng = np.random.default_rng(0)
    truth = [rng.normal(size=(100, 6)) for _ in range(3)]
    Y = dense((None, truth))
    Y += 10 * Y.std() * rng.standard_normal(Y.shape)

    def found():
        return fastcp.factor_match_score(fastcp.cp(Y, 6, tol=0, max_iter=3), truth)

    with tuned(weak_direction_steps=0):
        by_sketch = found()
    assert by_sketch < 0.8 < found()


@pytest.mark.parametrize("seed", range(3))
def test_hubers_loss_finds_a_minor_component(seed):
    rng = np.random.default_rng(seed)
    truth = [(rng.random((20, 3)) + 0.05) * [1, 0.5, 0.001]]
    for size in (24, 14):
        centres = rng.permutation([0.3, 0.5, 0.7])
        truth.append(np.exp(-0.5 * ((np.linspace(0, 1, size)[:, None] - centres) / 0.15) ** 2))
    Y = dense((None, truth)) + 1e-5 * rng.normal(size=(20, 24, 14))
    assert match(fastcp.cp(Y, 3, loss="huber").factors, truth) > 0.99
