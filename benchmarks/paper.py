"""Table 5.1 and Figure 5.1 of the paper: a sweep of ALS by Algorithm 1, over one by fastcp.

It takes about 15 minutes. Algorithm 1 is timed as printed, and with the factors held by rows as in
fastcp. The ratios under "blas" and "compiled" are on the faster of the two. The published ones are
from MATLAB 2011a on a 1.8 GHz i7. At rank 1 memory bandwidth caps the ratio, and the last column is
our time over that of the sweep's reads alone.

In the figure, solid lines are the compiled kernel and dotted ones BLAS.
"""

from functools import partial

import numpy as np
from contestants import (
    algorithm_1,
    algorithm_1_by_rows,
    direct_als,
    fastcp_als,
    genten_sweep_time,
)
from harness import (
    command_line,
    duration,
    iteration_time,
    iterations_to_fill,
    random_problem,
    read_time,
    save_figure,
    shape_name,
    table,
    timed,
    times,
)
from matplotlib import pyplot

import fastcp

# The published ratios, by (order, size) and rank.
PUBLISHED = {
    (5, 20): {1: 33.1, 10: 19.3, 20: 19.6},
    (5, 30): {1: 62.1, 10: 21.9, 20: 21.2, 30: 17.3},
    (5, 40): {1: 83.1, 10: 21.6, 20: 20.1, 30: 17.6, 40: 31.6},
    (6, 20): {1: 102.9, 10: 24.2, 20: 34.7},
    (7, 10): {10: 42.2},
}
FIGURE_SIZES = {3: (20, 50, 100, 200, 300), 4: (10, 20, 40, 60)}
FIGURE_RANKS = (1, 10, 20, 40)
KERNELS = ("blas", "compiled")


def sweep_times(Y, start, rounds, seconds=0.5):
    """Algorithm 1 has no set-up to take off, so its runs are timed as they are."""
    direct = {"printed": algorithm_1, "by rows": algorithm_1_by_rows}
    direct = {name: direct_als(Y, start, mttkrp) for name, mttkrp in direct.items()}
    ours = {kernel: fastcp_als(Y, start, kernel) for kernel in KERNELS}
    sweeps = max(1, round(seconds / timed(partial(direct["by rows"], 1))[0]))
    counts = {kernel: iterations_to_fill(run, seconds) for kernel, run in ours.items()}
    took = [
        {name: timed(partial(run, sweeps))[0] / sweeps for name, run in direct.items()}
        | {kernel: iteration_time(run, counts[kernel]) for kernel, run in ours.items()}
        | ({"read": read_time(Y)} if start[0].shape[1] == 1 else {})
        for _ in range(rounds)
    ]
    return {name: np.median([turn[name] for turn in took]) for name in took[0]}


def table_rows(rounds):
    for (order, size), cells in PUBLISHED.items():
        Y, widest = random_problem((size,) * order, max(cells))
        for rank, published in cells.items():
            took = sweep_times(Y, [factor[:, :rank].copy() for factor in widest], rounds)
            best, cap = min(took["printed"], took["by rows"]), ""
            if rank == 1:
                reads = fastcp.plan(Y.shape, 1).passes_per_sweep * took["read"]
                cap = f"{took['compiled'] / reads:.2f}"
            yield (
                shape_name(Y.shape),
                rank,
                *map(duration, (took["printed"], took["by rows"])),
                duration(genten_sweep_time(Y.shape, rank)),
                duration(took["compiled"]),
                f"{published}×",
                times(best / took["blas"]),
                f"**{times(best / took['compiled'])}**",
                times(took["printed"] / took["compiled"]),
                cap,
            )


def figure_ratios(order, size, rank):
    took = sweep_times(*random_problem((size,) * order, rank), rounds=3, seconds=0.15)
    return [min(took["printed"], took["by rows"]) / took[kernel] for kernel in KERNELS]


def figure():
    figure, panels = pyplot.subplots(1, 2, figsize=(8, 3.4), layout="constrained", sharey=True)
    for axes, (order, all_sizes) in zip(panels, FIGURE_SIZES.items(), strict=True):
        for colour, rank in enumerate(FIGURE_RANKS):
            sizes = [size for size in all_sizes if size >= rank]
            blas, compiled = np.transpose([figure_ratios(order, size, rank) for size in sizes])
            axes.plot(sizes, compiled, f"C{colour}o-", markersize=4, label=f"R = {rank}")
            axes.plot(sizes, blas, f"C{colour}:")
        axes.axhline(
            {3: 2, 4: 8}[order],
            color="0.5",
            linestyle="--",
            linewidth=1,
            label="published, typical",
        )
        axes.set(title=f"Order {order}", xlabel="Size of each mode", yscale="log")
        axes.set_yticks([0.5, 1, 2, 5, 10, 20], ["0.5", "1", "2", "5", "10", "20"])
    panels[0].set_ylabel("Speed-up on Algorithm 1")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    return figure


if __name__ == "__main__":
    arguments = command_line(__doc__, rounds=3)
    header = [
        "tensor",
        "rank",
        "Alg. 1 as printed",
        "Alg. 1 by rows",
        "GenTen",
        "compiled",
        "published",
    ]
    header += ["blas", "compiled", "compiled, on Alg. 1 as printed", "over its reads"]
    table("paper", header, table_rows(arguments.rounds), arguments.write)
    if not arguments.write:
        save_figure(figure(), "paper.png")
