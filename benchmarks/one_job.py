"""One real job by one library, as a script of its own: `one_job.py SETTINGS`, given as JSON.

It loads an array from a file, fits it, and prints a line of JSON. `jobs.py` runs it.
"""

import json
import logging
import sys
import time
import warnings

import numpy as np

TOL, MAX_ITER = 1e-8, 1000


def by_fastcp(Y, ranks, nonneg, seed, kernel="auto", **_):
    import fastcp

    with fastcp.use_kernel(kernel):
        if len(ranks) > 1:
            return fastcp.select_rank(Y, ranks, nonneg=nonneg, rng=seed).fits[ranks[-1]], None
        return fastcp.cp(Y, ranks[0], nonneg=nonneg, rng=seed), None


def by_tensorly(Y, ranks, nonneg, seed, max_iter=MAX_ITER, **_):
    """Its fastest solver that takes the problem: HALS takes no mask. Also gives its errors."""
    from tensorly import decomposition

    missing = np.isnan(Y)
    options = {"init": "random" if seed else "svd", "random_state": seed, "return_errors": True}
    options |= {"tol": TOL, "n_iter_max": max_iter}
    if missing.any():
        Y, options["mask"] = np.where(missing, 0, Y), ~missing
    if not nonneg:
        solver, options["linesearch"] = decomposition.parafac, True
    elif missing.any():
        solver = decomposition.non_negative_parafac
    else:
        solver = decomposition.non_negative_parafac_hals
    model, errors = [solver(Y, rank, **options) for rank in ranks][-1]
    return model, [float(error) for error in errors] if len(ranks) == 1 else None


def by_pyttb(Y, ranks, nonneg, seed, max_iter=MAX_ITER, **_):
    """ALS where it can, and otherwise L-BFGS-B under a bound and a mask."""
    import pyttb
    from pyttb.gcp.handles import gaussian, gaussian_grad
    from pyttb.gcp.optimizers import LBFGSB

    # It logs a remark on memory order in every iteration.
    logging.disable()
    missing, rng = np.isnan(Y), np.random.default_rng(seed)
    values = np.where(missing, 0, Y)
    tensor = pyttb.tensor(np.asfortranarray(values / np.linalg.norm(values) * Y.size**0.5))
    mask = pyttb.tensor(np.asfortranarray(~missing, float)) if missing.any() else None
    for rank in ranks:
        start = pyttb.ktensor([np.asfortranarray(rng.random((size, rank))) for size in Y.shape])
        if nonneg:
            start = (start * (tensor.norm() / start.norm())).normalize("all")
            loss, solver = (gaussian, gaussian_grad, 0.0), LBFGSB(maxiter=max_iter)
            model = pyttb.gcp_opt(tensor, rank, loss, solver, start, mask, printitn=0)[0]
        else:
            model = pyttb.cp_als(tensor, rank, TOL, max_iter, init=start, printitn=0)[0]
    return (model.weights * np.linalg.norm(values) / Y.size**0.5, model.factor_matrices), None


def judged(Y, weights, factors):
    """The true error, and whether two components that are larger than it cancel."""
    letters = "abcde"[: Y.ndim]
    formula = f"r,{','.join(letter + 'r' for letter in letters)}->{letters}"
    residual = np.nansum((np.einsum(formula, weights, *factors, optimize=True) - Y) ** 2)
    gram = np.outer(weights, weights) * np.prod([a.T @ a for a in factors], axis=0)
    large = np.ix_(*[gram.diagonal() > residual] * 2)
    cosines = gram[large] / np.outer(*[gram[large].diagonal() ** 0.5] * 2)
    return (residual / np.nansum(Y**2)) ** 0.5, bool(cosines.min(initial=0) < -0.85)


def main(library, file, warm_runs=0, **job):
    fit = {"fastcp": by_fastcp, "TensorLy": by_tensorly, "pyttb": by_pyttb}[library]
    Y = np.load(file)
    with warnings.catch_warnings(record=True) as caught:
        began = time.perf_counter()
        if library != "fastcp":
            __import__({"TensorLy": "tensorly.decomposition"}.get(library, library))
        imported = time.perf_counter()
        model, errors = fit(Y, **job)
        ended, ended_at = time.perf_counter(), time.time()
        warm = []
        for _ in range(warm_runs):
            start = time.perf_counter()
            fit(Y, **job)
            warm.append(time.perf_counter() - start)
    error, degenerate = judged(Y, *model)
    # The share of its iterations that it took to come within 0.01% of its final error.
    share = (
        1 if not errors else (1 + np.argmax(np.array(errors) <= 1.0001 * errors[-1])) / len(errors)
    )
    report = {
        "ended_at": ended_at,
        "first": ended - began,
        "warm": float(np.median(warm or [ended - imported])),
        "share": float(share),
        "error": float(error),
        "degenerate": degenerate,
        "warnings": sorted({warning.category.__name__ for warning in caught}),
    }
    print(json.dumps(report))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
