"""The exact fit of one column under a constraint, as plain loops.

Each minimises ½ Σ d·x² − Σ g·x, for positive d. They run as they stand on Python lists, and Numba
compiles the same text for `compiled/`. `work` has `WORK` numbers for each of the n entries.
"""

from __future__ import annotations

from typing import Any

WORK = 5
_MOST_PIVOTS = 500


def pool_violators(n: int, d: Any, g: Any, first: int, step: int, work: Any, errors_at: int) -> int:
    """Take n entries in turn, pooling neighbours until their means rise, and count the pools.

    `work` gets each pool's weight, sum and length. From `errors_at` on it gets twice the least loss
    of each prefix under a bound at zero.
    """
    pools, loss = 0, 0.0
    for k in range(n):
        weight, total, length = d[first + k * step], g[first + k * step], 1.0
        while pools and work[3 * pools - 2] * weight >= total * work[3 * pools - 3]:
            pools -= 1
            more, extra, longer = work[3 * pools], work[3 * pools + 1], work[3 * pools + 2]
            weight, total, length = weight + more, total + extra, length + longer
            if extra > 0:
                loss += extra * extra / more
        work[3 * pools], work[3 * pools + 1], work[3 * pools + 2] = weight, total, length
        if total > 0:
            loss -= total * total / weight
        pools, work[errors_at + k] = pools + 1, loss
    return pools


def write_pools(pools: int, work: Any, first: int, step: int, floor: float, x: Any) -> None:
    for pool in range(pools):
        # Carrying the last value on as the floor keeps the order exact under rounding.
        mean = work[3 * pool + 1] / work[3 * pool]
        floor = mean if mean > floor else floor
        for _ in range(int(work[3 * pool + 2])):
            x[first] = floor
            first += step


def increasing(n: int, d: Any, g: Any, weight: float, x: Any, work: Any) -> None:
    write_pools(pool_violators(n, d, g, 0, 1, work, 3 * n), work, 0, 1, -1e300, x)


def unimodal(n: int, d: Any, g: Any, weight: float, x: Any, work: Any) -> None:
    """Non-negative: the best of all splits into a part that rises and a part that falls."""
    pool_violators(n, d, g, 0, 1, work, 3 * n)
    pool_violators(n, d, g, n - 1, -1, work, 4 * n)
    split, least = n, work[4 * n - 1]
    for k in range(1, n):
        loss = work[3 * n + k - 1] + work[5 * n - 1 - k]
        if loss < least:
            split, least = k, loss
    write_pools(pool_violators(split, d, g, 0, 1, work, 3 * n), work, 0, 1, 0.0, x)
    write_pools(pool_violators(n - split, d, g, n - 1, -1, work, 3 * n), work, n - 1, -1, 0.0, x)


def bending(n: int, i: int, offset: int) -> float:
    """Entry (i, i − offset) of DᵀD, where D takes second differences."""
    ends, middle, starts = 1.0 * (i >= 2), 1.0 * (1 <= i < n - 1), 1.0 * (i < n - 2)
    return (
        ends + 4 * middle + starts if offset == 0 else -2 * (ends + middle) if offset == 1 else ends
    )


def solve_banded(n: int, d: Any, g: Any, weight: float, x: Any, work: Any) -> None:
    """(diag d + weight · DᵀD) x = g by LDLᵀ, with x held at zero where `work[3n + i]` is 0."""
    # The pivots, the factors and the solution of the last row, and of the one before.
    pivot1 = pivot2 = 1.0
    own = beside = beyond = near1 = y1 = y2 = free1 = free2 = 0.0
    for i in range(n):
        free = work[3 * n + i]
        if i <= 2 or i >= n - 2:
            # The rows in between are alike.
            own, beside, beyond = (
                weight * bending(n, i, 0),
                weight * bending(n, i, 1),
                weight * bending(n, i, 2),
            )
        far = beyond * free * free2 / pivot2
        near = (beside * free * free1 - far * near1 * pivot2) / pivot1
        left = own - near * near * pivot1 - far * far * pivot2
        pivot = d[i] + left if left > 0 else d[i]
        y = g[i] * free - near * y1 - far * y2
        work[i], work[n + i], x[i] = near, far, y / pivot
        pivot1, pivot2, near1, y1, y2, free1, free2 = pivot, pivot1, near, y, y1, free, free1
    for i in range(n - 2, -1, -1):
        x[i] -= work[i + 1] * x[i + 1] + (work[n + i + 2] * x[i + 2] if i < n - 2 else 0.0)


def smooth(n: int, d: Any, g: Any, weight: float, x: Any, work: Any) -> None:
    """With ½ · weight · ‖second differences‖² added."""
    for i in range(n):
        work[3 * n + i] = 1.0
    solve_banded(n, d, g, weight, x, work)


def smooth_nonneg(n: int, d: Any, g: Any, weight: float, x: Any, work: Any) -> None:
    """The same under a bound at zero, from the non-negative column in `x`.

    An active-set method whose point, kept from `work[4n]` on, stays feasible and never gets worse.
    """
    at = 4 * n
    for i in range(n):
        work[at + i] = max(x[i], 0.0)
        work[3 * n + i] = 1.0 * (x[i] > 0)
    for _ in range(_MOST_PIVOTS):
        solve_banded(n, d, g, weight, x, work)
        share = 1.0
        for i in range(n):
            if x[i] < 0:
                share = min(share, work[at + i] / (work[at + i] - x[i]))
        if share < 1:
            # Clipping fixes many entries at once, but must be seen to lower the loss.
            clipped = smooth_loss(n, d, g, weight, x, 0) < smooth_loss(n, d, g, weight, work, at)
            for i in range(n):
                old = work[at + i]
                blocked = x[i] < 0 and (clipped or old / (old - x[i]) <= share)
                work[at + i] = (
                    0.0 if blocked else x[i] if clipped else max(old + share * (x[i] - old), 0.0)
                )
                if blocked:
                    work[3 * n + i] = 0.0
            continue
        freed = 0
        for i in range(n):
            work[at + i] = x[i]
            if not work[3 * n + i]:
                slope, size = -g[i], abs(g[i])
                for j in range(max(i - 2, 0), min(i + 3, n)):
                    term = weight * bending(n, max(i, j), abs(i - j)) * x[j]
                    slope, size = slope + term, size + abs(term)
                if slope < -1e-12 * size:
                    work[3 * n + i], freed = 1.0, freed + 1
        if not freed:
            break
    for i in range(n):
        x[i] = work[at + i]


def smooth_loss(n: int, d: Any, g: Any, weight: float, x: Any, at: int) -> float:
    """Twice the loss of the column from `at` on, clipped at zero."""
    total = last = before = 0.0
    for i in range(n):
        value = max(x[at + i], 0.0)
        total += (d[i] * value - 2 * g[i]) * value
        if i >= 2:
            total += weight * (value - 2 * last + before) ** 2
        last, before = value, last
    return total


# In the order of their numbers in compiled code.
FITS = {fit.__name__: fit for fit in (increasing, unimodal, smooth, smooth_nonneg)}
