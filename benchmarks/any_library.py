"""`fastcp.array_api` on PyTorch's CPU: sweeps, gradients and batches. It needs PyTorch.

The gradient is compared with autograd of a model that `torch.einsum` forms, in one call or from two
halves. The largest temporary is the most that any one operation allocates. The last column compares
the slope along a random direction with a central difference, in double precision.
"""

import math
import time
from functools import partial

import numpy as np
import tensorly
import torch
from harness import (
    best_times,
    command_line,
    duration,
    iteration_times,
    random_problem,
    shape_name,
    table,
    timed,
    times,
)
from tensorly.decomposition import parafac
from torch.profiler import profile

import fastcp
from fastcp import array_api

# About 5 million entries each.
SHAPES = [(171,) * 3, (47,) * 4, (22,) * 5, (13,) * 6]
RANKS = [10, 64]
BATCH_SHAPE = (8, 8, 8)
BATCH_RANK = 3
NOISE = 0.1


def problems():
    for shape in SHAPES:
        for rank in RANKS:
            Y, factors = random_problem(shape, rank, np.float32)
            yield torch.from_numpy(Y), [torch.from_numpy(factor) for factor in factors]


def our_sweeps(Y, start, count):
    """With tol=0 the error is still computed and read every ten sweeps, as in any fit."""
    return array_api.cp_als(Y, start[0].shape[1], init=start, tol=0, max_iter=count)


def tensorly_sweeps(Y, start, count):
    """With tol=0 TensorLy computes no error at all."""
    rank = start[0].shape[1]
    with tensorly.backend_context("pytorch"):
        return parafac(Y, rank, init=(torch.ones(rank), list(start)), tol=0, n_iter_max=count)


def distance_from_engine(Y, start, count=10):
    """Between the two models after some sweeps, in double precision and relative to the model."""
    Y = Y.double()
    start = [factor.double() for factor in start]
    options = {"init": start, "tol": 0, "max_iter": count, "accelerate": False}
    expected = fastcp.cp_als(Y, start[0].shape[1], **options).to_tensor()
    actual = fastcp.CPModel(*our_sweeps(Y, start, count)).to_tensor()
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def sweep_rows(rounds):
    for Y, start in problems():
        runs = {
            "tensorly": partial(tensorly_sweeps, Y, start),
            # Tens of sweeps, so that each count includes its share of the tests of convergence.
            "ours": lambda tens, Y=Y, start=start: our_sweeps(Y, start, 10 * tens),
        }
        took = iteration_times(runs, rounds)
        ours = took["ours"] / 10
        yield (
            shape_name(Y.shape),
            start[0].shape[1],
            duration(took["tensorly"]),
            duration(ours),
            f"**{times(took['tensorly'] / ours)}**",
            f"{distance_from_engine(Y, start):.0e}",
        )


def einsum_loss(Y, factors):
    letters = "abcdef"[: Y.ndim]
    model = torch.einsum(",".join(f"{letter}r" for letter in letters) + f"->{letters}", *factors)
    return torch.nn.functional.mse_loss(model, Y, reduction="sum") / 2


def halved_einsum_loss(Y, factors):
    """The same with the order of contraction chosen by hand, which einsum does not always find."""
    halves = []
    for side in (factors[: Y.ndim // 2], factors[Y.ndim // 2 :]):
        letters = "abc"[: len(side)]
        formula = ",".join(f"{letter}r" for letter in letters) + f"->{letters}r"
        halves.append(torch.einsum(formula, *side).flatten(0, -2))
    model = torch.einsum("jr,kr->jk", *halves).reshape(Y.shape)
    return torch.nn.functional.mse_loss(model, Y, reduction="sum") / 2


def gradient(loss, Y, factors):
    leaves = [factor.detach().requires_grad_() for factor in factors]
    return torch.autograd.grad(loss(Y, leaves), leaves)


def largest_allocation(task):
    """In bytes, by any one operation of PyTorch."""
    with profile(profile_memory=True) as recorded:
        task()
    return max(event.self_cpu_memory_usage for event in recorded.events())


def distance_from_differences(Y, factors, step=1e-5):
    """Of the slope along a random direction from a central difference of einsum's loss."""
    Y = Y.double()
    factors = [factor.double() for factor in factors]
    generator = torch.Generator().manual_seed(0)
    direction = [torch.rand(f.shape, dtype=f.dtype, generator=generator) for f in factors]
    gradients = gradient(array_api.squared_error, Y, factors)
    slope = sum((part * along).sum() for part, along in zip(gradients, direction, strict=True))
    above, below = (
        halved_einsum_loss(Y, [f + t * along for f, along in zip(factors, direction, strict=True)])
        for t in (step, -step)
    )
    return abs(float((above - below) / (2 * step) / slope) - 1)


def gradient_rows(rounds):
    losses = {"einsum": einsum_loss, "halved": halved_einsum_loss, "ours": array_api.squared_error}
    for Y, factors in problems():
        tasks = {name: partial(gradient, loss, Y, factors) for name, loss in losses.items()}
        took = best_times(tasks, rounds, repeats=3)
        yield (
            shape_name(Y.shape),
            factors[0].shape[1],
            *map(duration, took.values()),
            f"**{times(took['einsum'] / took['ours'])}**",
            times(took["halved"] / took["ours"]),
            f"{largest_allocation(tasks['ours']) / Y.nbytes:.0%}",
            f"{distance_from_differences(Y, factors):.0e}",
        )


def noisy_batch(count, dtype):
    """Tensors with normal factors and noise, and the relative error of each one's true model."""
    torch.manual_seed(0)
    factors = [torch.randn(count, size, BATCH_RANK, dtype=dtype) for size in BATCH_SHAPE]
    clean = torch.einsum("bir,bjr,bkr->bijk", *factors).reshape(count, -1)
    noise = torch.randn_like(clean)
    noise *= NOISE * clean.norm(dim=1, keepdim=True) / noise.norm(dim=1, keepdim=True)
    Y = clean + noise
    return Y.reshape(count, *BATCH_SHAPE), noise.norm(dim=1) / Y.norm(dim=1)


def tensorly_loop(tensors, backend):
    """The seconds that its default call takes for each tensor, and the relative errors."""
    with tensorly.backend_context(backend):
        start = time.perf_counter()
        models = [parafac(Y, BATCH_RANK) for Y in tensors]
        seconds = (time.perf_counter() - start) / len(tensors)
        errors = [
            float(abs(tensorly.norm(Y - tensorly.cp_to_tensor(model)) / tensorly.norm(Y)))
            for Y, model in zip(tensors, models, strict=True)
        ]
    return seconds, torch.tensor(errors)


def batch_rows(rounds, count, looped):
    """TensorLy's times are those of the first `looped` tensors, scaled up to all."""
    for dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        Y, noise = noisy_batch(count, dtype)
        took = dict.fromkeys(["numpy", "pytorch", "ours"], math.inf)
        for _ in range(rounds):
            for backend, tensors in (("numpy", Y.numpy()), ("pytorch", Y)):
                seconds, errors = tensorly_loop(tensors[:looped], backend)
                took[backend] = min(took[backend], seconds * count)
            seconds, fit = timed(partial(array_api.cp_als, Y, BATCH_RANK, batch_dims=1))
            took["ours"] = min(took["ours"], seconds)
        yield (
            str(dtype).removeprefix("torch."),
            *map(duration, took.values()),
            times(took["numpy"] / took["ours"]),
            f"**{times(took['pytorch'] / took['ours'])}**",
            f"{(errors <= noise[:looped]).float().mean():.1%}",
            f"{(fit.rel_error <= noise).float().mean():.2%}",
        )


if __name__ == "__main__":
    arguments = command_line(__doc__, rounds=3, only="", count=10_000, looped=200)
    tables = {
        "sweep": (
            ["tensor", "rank", "TensorLy", "array_api", "speed-up", "distance from `cp_als`"],
            sweep_rows(arguments.rounds),
        ),
        "gradient": (
            [
                *["tensor", "rank", "einsum", "einsum by halves", "array_api", "speed-up"],
                *["on halves", "largest temporary / Y", "distance from differences"],
            ],
            gradient_rows(arguments.rounds),
        ),
        "batch": (
            [
                *["type", "TensorLy on NumPy", "TensorLy on PyTorch", "array_api"],
                *["speed-up, NumPy", "speed-up, PyTorch"],
                *["TensorLy succeeds", "array_api succeeds"],
            ],
            batch_rows(arguments.rounds, arguments.count, arguments.looped),
        ),
    }
    for name, (header, rows) in tables.items():
        if arguments.only in ("", name):
            table(f"array-api-{name}", header, rows, arguments.write)
