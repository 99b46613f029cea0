"""The exact fit of one column of a factor under a constraint, as plain loops.

Each function in `FITS` has the arguments (n, d, g, weight, nonneg, x, work). It writes into `x` the
n numbers that minimise ½ Σ d·x² − Σ g·x + weight · penalty(x), subject to its constraint and, if
`nonneg`, to x ≥ 0. All of d is positive. `work` is scratch memory: `WORK_ROWS` rows of n numbers,
end to end.

The functions run as they stand on Python lists. Numba compiles the same text for raw pointers, so
they use neither slices nor `len`, and allocate nothing.
"""

from __future__ import annotations

from typing import Any

WORK_ROWS = 8
# The row of `work` that describes the grid for `smooth`. Its first number is 1 if the grid is
# uneven, and otherwise 0. On an uneven grid, the number at each interior i is its `left_weight`.
STENCIL_ROW = 5
# The passes over the components in one constrained update of a factor.
COLUMN_PASSES = 2
# The weight of a proximal term around the present column, relative to the largest curvature. That
# term keeps d positive at indices without data, and cannot raise the objective.
PROXIMAL_WEIGHT = 1e-10
_MAX_ACTIVE_SET_STEPS = 500


def pool_violators(n: int, d: Any, g: Any, first: int, step: int, work: Any, at: int) -> None:
    """Pool adjacent violators: the isotonic regression of g / d, weighted by d, for every prefix.

    The entries are visited from index `first` on, in steps of +1 or −1. From `work[at]` on, each
    prefix gets a record of four numbers: the sum of d, the sum of g and the length of its last
    pool, and twice the prefix's minimal loss subject to x ≥ 0.
    """
    i = first
    for record in range(at, at + 4 * n, 4):
        d_sum = d[i]
        g_sum = g[i]
        length = 1.0
        # Absorb the pool before this one for as long as its mean, g_sum / d_sum, is not lower.
        previous = record - 4
        while previous >= at and work[previous + 1] * d_sum >= g_sum * work[previous]:
            d_sum += work[previous]
            g_sum += work[previous + 1]
            length += work[previous + 2]
            previous = record - 4 * int(length)
        loss = work[previous + 3] if previous >= at else 0.0
        work[record] = d_sum
        work[record + 1] = g_sum
        work[record + 2] = length
        # A pool with a negative mean is clipped to zero, where it adds nothing to the loss.
        work[record + 3] = loss - g_sum * g_sum / d_sum if g_sum > 0 else loss
        i += step


def write_pools(n: int, work: Any, at: int, first: int, step: int, nonneg: bool, x: Any) -> None:
    """Write the fit of the first n entries that `pool_violators` visited, last pool first."""
    value = 1e300
    while n:
        record = at + 4 * (n - 1)
        mean = work[record + 1] / work[record]
        pool_start = n - int(work[record + 2])
        # A pool never gets more than the pool after it, which keeps the order exact under rounding.
        if nonneg and mean < 0:
            value = 0.0
        elif mean < value:
            value = mean
        for i in range(first + pool_start * step, first + n * step, step):
            x[i] = value
        n = pool_start


def increasing(n: int, d: Any, g: Any, weight: float, nonneg: bool, x: Any, work: Any) -> None:
    """The best column that never falls."""
    pool_violators(n, d, g, 0, 1, work, 0)
    write_pools(n, work, 0, 0, 1, nonneg, x)


def decreasing(n: int, d: Any, g: Any, weight: float, nonneg: bool, x: Any, work: Any) -> None:
    """The best column that never rises."""
    pool_violators(n, d, g, n - 1, -1, work, 0)
    write_pools(n, work, 0, n - 1, -1, nonneg, x)


def unimodal(n: int, d: Any, g: Any, weight: float, nonneg: bool, x: Any, work: Any) -> None:
    """The best column that rises and then falls. It is non-negative whatever `nonneg` says."""
    pool_violators(n, d, g, 0, 1, work, 0)
    pool_violators(n, d, g, n - 1, -1, work, 4 * n)
    split = n
    min_loss = work[4 * n - 1]
    for k in range(1, n):
        rising_loss = work[4 * k - 1]
        falling_loss = work[8 * n - 4 * k - 1]
        loss = rising_loss + falling_loss
        if loss < min_loss:
            split = k
            min_loss = loss
    write_pools(split, work, 0, 0, 1, True, x)
    write_pools(n - split, work, 4 * n, n - 1, -1, True, x)


def shrunk(n: int, d: Any, g: Any, weight: float, nonneg: bool, x: Any, work: Any) -> None:
    """The best column under the penalty ‖x‖₁, by soft thresholding."""
    for i in range(n):
        thresholded = g[i] - min(max(g[i], -weight), weight)
        x[i] = 0.0 if nonneg and thresholded < 0 else thresholded / d[i]


def left_weight(n: int, i: int, work: Any) -> float:
    """The w in the second difference w · x[i − 1] − 2 x[i] + (2 − w) · x[i + 1]."""
    is_uneven = work[STENCIL_ROW * n]
    return work[STENCIL_ROW * n + i] if is_uneven and 0 < i < n - 1 else 1.0


def penalty_entry(n: int, i: int, offset: int, work: Any) -> float:
    """Entry (i, i − offset) of DᵀD, where D takes second differences. The offset is 0, 1 or 2.

    Up to three second differences contain x[i]: as their right end, their middle or their left end.
    """
    as_right_end = 2 - left_weight(n, i - 1, work) if i >= 2 else 0.0
    is_middle = 1.0 if 1 <= i < n - 1 else 0.0
    if offset == 0:
        as_left_end = left_weight(n, i + 1, work) if i < n - 2 else 0.0
        return as_right_end * as_right_end + 4 * is_middle + as_left_end**2
    if offset == 1:
        return -2 * (as_right_end + is_middle * left_weight(n, i, work))
    return as_right_end * left_weight(n, i - 1, work)


def solve_banded(n: int, d: Any, g: Any, weight: float, x: Any, work: Any) -> None:
    """Solve the pentadiagonal system (diag d + weight · DᵀD) x = g by LDLᵀ.

    Row 3 of `work` holds 1 where x is free, and 0 where it is held at zero. Rows 0 and 1 receive
    the first and the second subdiagonal of L, which are called `near` and `far`.
    """
    # A name that ends in 1 or 2 holds the value from row i − 1 or i − 2.
    pivot1 = pivot2 = 1.0
    near1 = y1 = y2 = free1 = free2 = 0.0
    diagonal = first_band = second_band = 0.0
    for i in range(n):
        free = work[3 * n + i]
        # On an even grid, DᵀD changes from row to row only near the ends.
        if i <= 2 or i >= n - 2 or work[STENCIL_ROW * n]:
            diagonal = weight * penalty_entry(n, i, 0, work)
            first_band = weight * penalty_entry(n, i, 1, work)
            second_band = weight * penalty_entry(n, i, 2, work)
        far = second_band * free * free2 / pivot2
        near = (first_band * free * free1 - far * near1 * pivot2) / pivot1
        # The penalty's share of the pivot can be negative only by rounding.
        remainder = diagonal - near * near * pivot1 - far * far * pivot2
        pivot = d[i] + remainder if remainder > 0 else d[i]
        # Forward substitution.
        y = g[i] * free - near * y1 - far * y2
        work[i] = near
        work[n + i] = far
        x[i] = y / pivot

        pivot2 = pivot1
        pivot1 = pivot
        y2 = y1
        y1 = y
        free2 = free1
        free1 = free
        near1 = near
    # Back substitution.
    for i in range(n - 2, -1, -1):
        far_term = work[n + i + 2] * x[i + 2] if i < n - 2 else 0.0
        x[i] -= work[i + 1] * x[i + 1] + far_term


def smooth(n: int, d: Any, g: Any, weight: float, nonneg: bool, x: Any, work: Any) -> None:
    """The best column under the penalty ½ ‖Dx‖², where D takes second differences."""
    if nonneg:
        smooth_nonneg(n, d, g, weight, x, work)
        return
    # Mark every entry as free.
    for i in range(n):
        work[3 * n + i] = 1.0
    solve_banded(n, d, g, weight, x, work)


def smooth_nonneg(n: int, d: Any, g: Any, weight: float, x: Any, work: Any) -> None:
    """`smooth` subject to x ≥ 0, by an active-set method that starts from the column in `x`.

    Row 3 of `work` flags the free entries. Row 4 holds the iterate, which stays feasible and never
    gets worse. Until the end, `x` holds the minimiser over the free entries.
    """
    free = 3 * n
    iterate = 4 * n
    for i in range(n):
        work[iterate + i] = max(x[i], 0.0)
        work[free + i] = 1.0 if x[i] > 0 else 0.0
    for _ in range(_MAX_ACTIVE_SET_STEPS):
        solve_banded(n, d, g, weight, x, work)

        # The longest feasible step from the iterate towards x.
        step = 1.0
        for i in range(n):
            if x[i] < 0:
                step = min(step, work[iterate + i] / (work[iterate + i] - x[i]))
        if step < 1:
            # Clipping x fixes many entries at once, so it replaces that step if it lowers the loss.
            clipped_loss = smooth_loss(n, d, g, weight, x, 0, work)
            clips = clipped_loss < smooth_loss(n, d, g, weight, work, iterate, work)
            for i in range(n):
                old = work[iterate + i]
                if x[i] < 0 and (clips or old / (old - x[i]) <= step):
                    work[iterate + i] = 0.0
                    work[free + i] = 0.0
                elif clips:
                    work[iterate + i] = x[i]
                else:
                    work[iterate + i] = max(old + step * (x[i] - old), 0.0)
            continue

        # x is feasible. Free each fixed entry whose gradient is negative beyond rounding.
        n_freed = 0
        for i in range(n):
            work[iterate + i] = x[i]
            if not work[free + i]:
                gradient = -g[i]
                magnitude = abs(g[i])
                for j in range(max(i - 2, 0), min(i + 3, n)):
                    term = weight * penalty_entry(n, max(i, j), abs(i - j), work) * x[j]
                    gradient += term
                    magnitude += abs(term)
                if gradient < -1e-12 * magnitude:
                    work[free + i] = 1.0
                    n_freed += 1
        if not n_freed:
            break
    for i in range(n):
        x[i] = work[iterate + i]


def smooth_loss(n: int, d: Any, g: Any, weight: float, x: Any, at: int, work: Any) -> float:
    """Twice the objective of `smooth` for the column that begins at `x[at]`, clipped at zero."""
    total = previous = before_previous = 0.0
    for i in range(n):
        value = max(x[at + i], 0.0)
        total += (d[i] * value - 2 * g[i]) * value
        if i >= 2:
            w = left_weight(n, i - 1, work)
            second_difference = (2 - w) * value - 2 * previous + w * before_previous
            total += weight * second_difference**2
        before_previous = previous
        previous = value
    return total


# The fits by name. `compiled/source/column_loops.py` selects one by its position here.
FITS = {fit.__name__: fit for fit in (increasing, decreasing, unimodal, shrunk, smooth)}
