"""`cp_lm` against `cp_als` at ranks whose Gauss-Newton matrix is too large to factorise.

Each has its default options. Cells give the time and the relative error.
"""

import numpy as np
from harness import collinear_problem, command_line, duration, table, timed

import fastcp


def problems(rank):
    rng = np.random.default_rng(0)
    for cosine in (0.9, 0.99):
        yield f"collinear, cosine {cosine}", collinear_problem((40, 45, 50), rank, cosine, rng)[0]
    factors = [rng.random((size, rank)) for size in (20, 22, 24)]
    yield "exact, 20×22×24", fastcp.CPModel(factors).to_tensor()
    yield "noise, 64×64×9", rng.standard_normal((64, 64, 9))


def rows():
    for rank in (21, 32):
        for name, Y in problems(rank):
            cells = []
            for solver in (fastcp.cp_als, fastcp.cp_lm):
                took, fit = timed(lambda Y=Y, solver=solver, rank=rank: solver(Y, rank))
                cells.append(f"{duration(took)}, {fit.rel_error:.5g}")
            yield name, rank, *cells


if __name__ == "__main__":
    arguments = command_line(__doc__)
    table("gauss-newton", ["tensor", "rank", "`cp_als`", "`cp_lm`"], rows(), arguments.write)
