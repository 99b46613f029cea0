"""`cp_coupled` on planted models, on the serology data, and against TensorLy's coupled solver."""

import os
from functools import partial
from itertools import permutations
from pathlib import Path

import numpy as np
from harness import add_noise, best_times, command_line, iteration_times, shape_name, table, times
from threadpoolctl import threadpool_limits

import fastcp

LENGTHS = dict(zip("ijklmno", (30, 20, 15, 25, 12, 18, 10), strict=True))
# By the weights and the rank: the errors of a plain prototype's best of 5 starts, and of the code
# of Tan and others (2021).
SEROLOGY = {
    ("[1, 1]", 2): (0.6961, 0.7055),
    ("[1, 1]", 6): (0.6091, 0.6131),
    ('"equal"', 2): (0.7469, None),
    ('"equal"', 6): (0.5831, None),
}
# The lengths of the tensor's modes and of the matrix's rows, the rank, and whether it is positive.
PEER_CASES = [
    ((30, 20, 15, 25), 3, False),
    ((30, 20, 15, 25), 3, True),
    ((100, 50, 40, 30), 5, False),
    ((100, 50, 40, 30), 5, True),
    ((200, 100, 100, 50), 8, False),
]
SWEEP_CASES = [
    (["ijk", "il"], (30, 20, 15, 25), 4),
    (["ijk", "il"], (200, 100, 100, 50), 10),
    (["ijk", "ilm", "lno"], (100, 60, 50, 80, 40, 70, 30), 8),
]


def planted(modes, seed, lengths=LENGTHS, rank=4, nonneg=False, signs=1):
    """Blocks with 10% noise, and their unit factors by name. `signs` multiply the weights."""
    rng = np.random.default_rng(seed)
    draw = rng.random if nonneg else rng.standard_normal
    factors = {name: draw((lengths[name], rank)) for name in dict.fromkeys("".join(modes))}
    factors = {name: x / np.linalg.norm(x, axis=0) for name, x in factors.items()}
    weights = rng.uniform(1, 2, (len(modes), rank)) * signs
    models = [
        fastcp.CPModel(own, [factors[name] for name in names])
        for own, names in zip(weights, modes, strict=True)
    ]
    return [add_noise(model.to_tensor(), 0.1, rng) for model in models], factors


def match(found, truth):
    """The least cosine of any column of any factor under the best pairing, and that pairing."""
    cosines = np.min([np.abs(truth[name].T @ found[name]) for name in truth], axis=0)
    rows = np.arange(len(cosines))
    order = max(permutations(rows), key=lambda order: cosines[rows, order].min())
    return cosines[rows, order].min(), order


def with_holes(blocks, rng):
    return [np.where(rng.random(block.shape) < 0.3, np.nan, block) for block in blocks]


def without_some_subjects(blocks, rng):
    tensor, matrix = blocks
    absent = rng.permutation(len(matrix)) < 0.4 * len(matrix)
    return [tensor, np.where(absent[:, None], np.nan, matrix)]


def is_recovered(seed, modes, spoil=None, nonneg=False, signs=1):
    blocks, truth = planted(modes, seed, nonneg=nonneg, signs=signs)
    if spoil is not None:
        blocks = spoil(blocks, np.random.default_rng(seed))
    fit = fastcp.cp_coupled(blocks, 4, modes=modes, nonneg=nonneg)
    return match(fit.factors, truth)[0] >= 0.98


def has_weight_near_zero(seed):
    """Whether a component that the matrix lacks gets under 10% of its largest weight there."""
    modes = ["ijk", "il"]
    blocks, truth = planted(modes, seed, signs=np.array([[1, 1, 1, 1], [1, 1, 1, 0]]))
    fit = fastcp.cp_coupled(blocks, 4, modes=modes)
    score, order = match(fit.factors, {name: truth[name] for name in "ijk"})
    return score >= 0.98 and fit.weights[1, order[3]] < 0.1 * fit.weights[1].max()


def recovery_rows(n_seeds):
    pair = ["ijk", "il"]
    both_signs = np.array([1, -1, 1, -1])
    cases = {
        "a tensor with a matrix": {"modes": pair},
        "three tensors": {"modes": ["ijk", "ilm", "ino"]},
        "three tensors in a chain": {"modes": ["ijk", "ilm", "lno"]},
        "30% missing": {"modes": pair, "spoil": with_holes},
        "40% of the subjects absent from the matrix": {
            "modes": pair,
            "spoil": without_some_subjects,
        },
        "`nonneg`": {"modes": pair, "nonneg": True},
    }
    for names in ("iik", "iii", "iiii"):
        cases[f'`"{names}"` with weights of both signs'] = {"modes": [names], "signs": both_signs}
    tests = {f"recovered: {name}": partial(is_recovered, **case) for name, case in cases.items()}
    tests["a component that the matrix lacks has a weight near 0 there"] = has_weight_near_zero
    for name, test in tests.items():
        yield name, f"{sum(map(test, range(n_seeds)))} of {n_seeds}"


def serology():
    """The tensor, and the glycans with NaN for the subjects that have none."""
    data = np.load(Path(os.environ["FASTCP_DATA"], "serology.npz"))
    glycans = np.full((len(data["tensor"]), data["glycans"].shape[1]), np.nan)
    subjects = data["subject"].tolist()
    glycans[[subjects.index(name) for name in data["glycan_subject"]]] = data["glycans"]
    return [data["tensor"], glycans]


def serology_rows():
    for (weights, rank), (prototype, authors) in SEROLOGY.items():
        block_weights = [1, 1] if weights == "[1, 1]" else "equal"
        options = {"modes": ["ijk", "il"], "block_weights": block_weights}
        fit, plain = (fastcp.cp_coupled(serology(), rank, ridge=x, **options) for x in (None, 0))
        errors = f"{fit.rel_error:.4f}", f"{plain.rel_error:.4f}"
        yield rank, weights, *errors, prototype, authors or ""


def error_of(blocks, models):
    squares = sum(np.sum((x - m) ** 2) for x, m in zip(blocks, models, strict=True))
    return (squares / sum(np.sum(x**2) for x in blocks)) ** 0.5


def peer_rows(cases):
    """Both at their defaults, but for equal numbers as weights. TensorLy gets its better time of
    one thread and of all."""
    from tensorly import cp_to_tensor
    from tensorly.decomposition._cmtf_als import coupled_matrix_tensor_3d_factorization

    modes = ["ijk", "il"]
    for shape, rank, nonneg in cases:
        blocks, _ = planted(modes, 0, dict(zip("ijkl", shape, strict=True)), rank, nonneg)
        ours = partial(fastcp.cp_coupled, blocks, rank, modes=modes, block_weights=[1, 1])
        peer = partial(coupled_matrix_tensor_3d_factorization, *blocks, rank)
        best = best_times({"ours": ours, "peer": peer}, rounds=2)
        with threadpool_limits(1):
            seconds = min(best["peer"], best_times({"peer": peer}, rounds=2)["peer"])
        peer_error = error_of(blocks, map(cp_to_tensor, peer()[:2]))
        yield (
            *(shape_name(block.shape) for block in blocks),
            rank,
            "positive" if nonneg else "Gaussian",
            times(seconds / best["ours"]),
            f"{peer_error:.5f}",
            f"{ours().rel_error:.5f}",
        )


def sweep_rows(cases):
    """Sweeps from a given start, beside those of `cp` on each block."""
    for modes, shape, rank in cases:
        lengths = dict(zip(dict.fromkeys("".join(modes)), shape, strict=True))
        blocks, _ = planted(modes, 0, lengths, rank, nonneg=True)
        _, start = planted(modes, 1, lengths, rank)
        plain = {"tol": 0, "ridge": 0}

        def coupled(count, blocks=blocks, start=start, modes=modes, rank=rank, plain=plain):
            fastcp.cp_coupled(blocks, rank, modes=modes, init=start, max_iter=count, **plain)

        def apart(count, blocks=blocks, start=start, modes=modes, rank=rank, plain=plain):
            for block, names in zip(blocks, modes, strict=True):
                fastcp.cp(block, rank, init=[start[x] for x in names], max_iter=count, **plain)

        took = iteration_times({"coupled": coupled, "apart": apart})
        name = f"{' and '.join(shape_name(x.shape) for x in blocks)}, rank {rank}"
        ratio = times(took["coupled"] / took["apart"])
        yield name, ratio


if __name__ == "__main__":
    arguments = command_line(__doc__, seeds=20)
    header = ["tensor", "matrix", "rank", "factors", "speed-up", "TensorLy's error", "our error"]
    table("coupled", header, peer_rows(PEER_CASES), arguments.write)
    table("coupled-recovery", ["test", "result"], recovery_rows(arguments.seeds), arguments.write)
    header = ["blocks", "time of a coupled sweep / time of separate sweeps"]
    table("coupled-sweep", header, sweep_rows(SWEEP_CASES), arguments.write)
    if "FASTCP_DATA" in os.environ:
        header = ["rank", "block_weights", "error", "with `ridge=0`", "plain ALS, best of 5"]
        table("coupled-serology", [*header, "Tan and others"], serology_rows(), arguments.write)
