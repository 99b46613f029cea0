"""How often `cp` does as well as the best of 40 random starts, on real tensors."""

import datasets
from harness import command_line, table

import fastcp

SIGNED = ["COVID-19", "TV"]
POSITIVE = ["IL-2", "bread", "amino acids", "tea", "Hangzhou", "Dorrit", "kinetic", "Oslo bikes"]
RANKS = (3, 5, 7, 10)


def excesses(name, nonneg, starts):
    Y = datasets.load(name)
    for rank in RANKS:
        plain = {"nonneg": nonneg, "ridge": 0}
        fits = (fastcp.cp_als(Y, rank, init="random", rng=1000 + n, **plain) for n in range(starts))
        best = min(fit.rel_error for fit in fits)
        yield fastcp.cp(Y, rank, **plain).rel_error / best - 1


def rows(starts):
    for nonneg, names in ((True, [*POSITIVE, "Indian Pines"]), (False, POSITIVE + SIGNED)):
        found = [x for name in datasets.available(names) for x in excesses(name, nonneg, starts)]
        counts = sum(x <= 1e-4 for x in found), sum(x < -1e-4 for x in found)
        kind = "non-negative" if nonneg else "unconstrained"
        yield kind, len(found), *counts, f"{max(*found, 0):.3%}"


if __name__ == "__main__":
    arguments = command_line(__doc__, starts=40)
    header = ["factors", "problems", "within 0.01%, or lower", "lower", "worst excess"]
    table("minima", header, rows(arguments.starts), arguments.write)
