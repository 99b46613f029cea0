"""`cp` with no options against TensorLy with none: the time, the error, and the convergence.

The table of cells is for a generated tensor like those of cell communication, with ten non-negative
components and most entries missing. From its default start, TensorLy's fit of it fails.
"""

import sys
import warnings
from itertools import product
from typing import NamedTuple

import datasets
import numpy as np
from harness import command_line, duration, shape_name, table, timed, times, with_kernel
from tensorly import decomposition
from threadpoolctl import threadpool_limits

import fastcp

RANKS = {
    "amino acids": (3, 5),
    "tea": (4, 6, 12),
    "Hangzhou": (5, 10, 20, 30),
    "COVID-19": (3, 6, 10),
    "TV": (3, 6),
    "bread": (3, 5),
    "IL-2": (3, 6),
    "Dorrit, cleaned": (4, 5),
    "Dorrit": (4,),
    "kinetic": (4, 8),
    "port": (6, 10),
    "Oslo bikes": (4,),
    "Indian Pines": (6, 20),
}
SIGNED = ("COVID-19", "TV")
# With a mask, TensorLy takes minutes for each fit of this one.
COMPLETE_ONLY = ("Indian Pines",)
CELLS = (12, 1054, 10, 10)
# Samples × emission × excitation, and the rank.
KINDS = {False: "unconstrained", True: "non-negative"}
FLUORESCENCE = (((40, 90, 35), 3), ((120, 110, 45), 5), ((300, 100, 40), 6))


class Job(NamedTuple):
    name: str
    rank: int
    nonneg: bool
    hidden: float

    def __str__(self):
        return f"{self.name}, {self.rank}" + ", non-negative" * self.nonneg + self.holes

    @property
    def holes(self):
        return f", {self.hidden:.0%} hidden" if self.hidden else ""

    def tensor(self):
        Y = datasets.load(self.name)
        return np.where(np.random.default_rng(0).random(Y.shape) < self.hidden, np.nan, Y)


def jobs():
    return [
        Job(name, rank, nonneg, hidden)
        for name in datasets.available(RANKS)
        for rank in RANKS[name]
        for nonneg in ([False] if name in SIGNED else [False, True])
        for hidden in ([0] if name in COMPLETE_ONLY else [0, 0.2])
    ]


def tensorly_fit(Y, rank, nonneg):
    """Its fastest solver that takes the problem: HALS takes no mask."""
    missing, options = np.isnan(Y), {"random_state": 0}
    solver = decomposition.non_negative_parafac_hals
    if missing.any():
        Y, options["mask"] = np.where(missing, 0, Y), ~missing
        solver = decomposition.non_negative_parafac
    return (solver if nonneg else decomposition.parafac)(Y, rank, **options)


def true_error(Y, model):
    residual = Y - fastcp.CPModel(model).to_tensor()
    return float(np.nansum(residual**2) / np.nansum(Y**2)) ** 0.5


def model_size(Y, model):
    """The sum of the components' squared norms over that of the data: about 1 if none cancel."""
    weights, factors = fastcp.CPModel(model)
    norms = weights * np.prod([np.linalg.norm(factor, axis=0) for factor in factors], axis=0)
    return float(np.sum(norms**2) / (np.nanmean(Y**2) * Y.size))


def shortest(task, rounds=3, seconds=1.5):
    """The best of a few runs, or of one if it is long."""
    runs = [timed(task)]
    while len(runs) < rounds and sum(took for took, _ in runs) < seconds:
        runs.append(timed(task, 0))
    return min(runs, key=lambda run: run[0])


def tensorly_run(Y, rank, nonneg):
    """The time, on all threads or on one, whichever is faster, and the model."""
    took, model = shortest(lambda: tensorly_fit(Y, rank, nonneg), 2)
    if took < 3:
        with threadpool_limits(1):
            took = min(took, shortest(lambda: tensorly_fit(Y, rank, nonneg), 2)[0])
    return took, model


def fastcp_run(Y, rank, nonneg):
    """The time, the fit, and the kinds of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        took, fit = shortest(lambda: fastcp.cp(Y, rank, nonneg=nonneg))
    return took, fit, {warning.category.__name__ for warning in caught}


def way_left(Y, fit, nonneg):
    """How far a weight, as a share of itself, or a unit column is from where L-BFGS ends."""
    options = {"nonneg": nonneg, "ridge": fit.ridge, "tol": 1e-15, "max_iter": 20000}
    end = fastcp.cp_lbfgs(Y.astype(float), fit.rank, init=fit, **options)
    cosines = np.prod([a.T @ b for a, b in zip(fit.factors, end.factors, strict=True)], axis=0)
    order = cosines.argmax(axis=1)
    changes = [np.abs(fit.weights / end.weights[order] - 1)]
    for a, b in zip(fit.factors, end.factors, strict=True):
        changes.append(np.minimum(*(np.linalg.norm(a - s * b[:, order], axis=0) for s in (1, -1))))
    return float(np.max(changes))


class Outcome(NamedTuple):
    job: Job
    theirs: float
    ours: float
    # Our error over TensorLy's, and the same on the entries that were hidden.
    ratio: float
    hidden_ratio: float
    ridge: float
    converged: bool
    # None unless the fit has converged without a warning.
    way_left: float | None
    size: float
    their_size: float
    # The size of the fit with ridge=0 and our error over its, if components cancelled.
    plain: tuple[float, float] | None


def contest(job, kernels):
    Y = job.tensor()
    theirs, model = tensorly_run(Y, job.rank, job.nonneg)
    hidden = np.where(np.isnan(Y), datasets.load(job.name), np.nan) if job.hidden else Y
    for kernel in kernels:
        ours, fit, caught = with_kernel(kernel, fastcp_run)(Y, job.rank, job.nonneg)
        left = way_left(Y, fit, job.nonneg) if fit.converged and not caught else None
        ratios = (true_error(part, fit) / true_error(part, model) for part in (Y, hidden))
        sizes = model_size(Y, fit), model_size(Y, model)
        plain = None
        if fit.stop_reason.startswith("without a ridge"):
            plain_fit = fastcp.cp(Y, job.rank, nonneg=job.nonneg, ridge=0)
            plain = model_size(Y, plain_fit), fit.rel_error / plain_fit.rel_error
        outcome = Outcome(job, theirs, ours, *ratios, fit.ridge, fit.converged, left, *sizes, plain)
        print(kernel, job, *outcome[1:], sorted(caught), file=sys.stderr)
        yield outcome


def summary(outcomes):
    ratios = np.array([x.theirs / x.ours for x in outcomes])
    excesses = [x.ratio - 1 for x in outcomes if x.ratio > 1 + 1e-7]
    return (
        len(outcomes),
        f"**{times(np.exp(np.log(ratios).mean()))}**",
        times(ratios.min()),
        np.count_nonzero(ratios < 1),
        duration(lost) if (lost := max(x.ours - x.theirs for x in outcomes)) > 0 else "none",
        f"{len(excesses)}, by at most {max(excesses):.2%}" if excesses else 0,
    )


def speed_rows(results):
    for kernel, outcomes in results.items():
        yield kernel, "all", *summary(outcomes)
        for holes in (False, True):
            for nonneg in (False, True):
                kind = KINDS[nonneg] + (", 20% removed" if holes else "")
                chosen = [
                    x for x in outcomes if (x.job.nonneg, x.job.hidden > 0) == (nonneg, holes)
                ]
                yield "", kind, *summary(chosen)


def exception_rows(outcomes):
    """The jobs with a higher error, or that take half a second longer."""
    for x in outcomes:
        if x.ratio > 1 + 1e-7 or x.ours > x.theirs + 0.5:
            errors = f"{x.ratio:.4f}", f"{x.hidden_ratio:.3g}" if x.job.hidden else ""
            yield x.job, duration(x.theirs), duration(x.ours), "yes" if x.ridge else "no", *errors


def convergence_rows(results):
    for kernel, outcomes in results.items():
        for nonneg in (False, True):
            chosen = [x for x in outcomes if x.job.nonneg == nonneg]
            left = [x.way_left for x in chosen if x.way_left is not None]
            counts = len(chosen), sum(x.converged for x in chosen), len(left)
            yield kernel, KINDS[nonneg], *counts, f"{max(left):.3%}"


def size_rows(outcomes):
    """For the jobs whose components cancel without a ridge."""
    bounded = [x for x in outcomes if x.plain]
    models = {
        "`cp`": [(x.size, x.plain[1]) for x in bounded],
        "`cp` with `ridge=0`": [(x.plain[0], 1) for x in bounded],
        "TensorLy": [(x.their_size, x.plain[1] / x.ratio) for x in bounded],
    }
    for name, pairs in models.items():
        sizes, errors = np.transpose(pairs)
        yield (
            name,
            len(pairs),
            f"{np.median(sizes):,.1f}",
            f"{sizes.max():,.1f}",
            f"{np.median(errors) - 1:.2%}",
            np.count_nonzero(errors > 1.01),
        )


def cell_tensor(holes, seed=0, rank=10):
    """Context × ligand-receptor pair × sender × receiver, with 10% noise and 85 to 90% missing.

    "By cell type" hides a pair for a sender that lacks its ligand, or a receiver its receptor.
    """
    rng = np.random.default_rng(seed)
    clean = fastcp.CPModel([rng.gamma(1.0, size=(size, rank)) for size in CELLS]).to_tensor()
    Y = np.maximum(clean + 0.1 * clean.std() * rng.standard_normal(CELLS), 0)
    if holes == "at random":
        return np.where(rng.random(CELLS) < 0.9, np.nan, Y)
    sends, receives = rng.random((2, *CELLS[:3])) < 0.15**0.5
    return np.where(sends[..., None] & receives[..., None, :], Y, np.nan)


def cell_rows(kernels):
    for holes in ("at random", "by cell type"):
        Y = cell_tensor(holes)
        theirs, model = tensorly_run(Y, 10, True)
        for kernel in kernels:
            with fastcp.use_kernel(kernel):
                ours, fit, _ = fastcp_run(Y, 10, True)
                ranks, _ = timed(lambda Y=Y: fastcp.select_rank(Y, range(1, 16), nonneg=True))
            yield (
                f"{np.isnan(Y).mean():.0%}, {holes}",
                kernel,
                f"{duration(theirs)}, {true_error(Y, model):.3g}",
                f"{duration(ours)}, {true_error(Y, fit):.3g}",
                f"**{times(theirs / ours)}**",
                duration(ranks),
            )


def fluorescence(shape, rank):
    """Overlapping fluorophores with 3% noise, without the scatter and below, and the truth."""
    rng = np.random.default_rng(shape[0])
    emission, excitation = np.linspace(280, 600, shape[1]), np.linspace(240, 450, shape[2])

    def peaks(axis, centres, widths):
        return np.exp(-0.5 * ((axis[:, None] - centres) / rng.uniform(*widths, rank)) ** 2)

    emitted = np.linspace(350, 510, rank) + rng.uniform(-10, 10, rank)
    absorbed = peaks(excitation, emitted - rng.uniform(60, 120, rank), (12, 30))
    absorbed += rng.uniform(0.3, 1.5, rank) * peaks(excitation, 250, (12, 20))
    scores = rng.lognormal(0, 0.5, (shape[0], 1)) * rng.lognormal(0, 0.5, (shape[0], rank))
    truth = fastcp.CPModel([scores, peaks(emission, emitted, (20, 45)), absorbed])
    Y, em = truth.to_tensor(), emission[:, None]
    Y += 0.03 * Y.std() * rng.standard_normal(shape)
    Y[:, (em < excitation + 15) | (abs(em - 2 * excitation) < 12)] = np.nan
    return Y, truth


def scatter_rows(kernels):
    for (shape, rank), nonneg in product(FLUORESCENCE, (False, True)):
        Y, truth = fluorescence(shape, rank)
        theirs, model = tensorly_run(Y, rank, nonneg)
        runs = [with_kernel(kernel, fastcp_run)(Y, rank, nonneg) for kernel in kernels]
        yield (
            shape_name(shape),
            f"{rank}, {KINDS[nonneg]}",
            duration(theirs),
            ", ".join(duration(ours) for ours, *_ in runs),
            ", ".join(times(theirs / ours) for ours, *_ in runs),
            f"{fastcp.factor_match_score(model, truth):.3f}",
            ", ".join(f"{fastcp.factor_match_score(fit, truth):.3f}" for _, fit, _ in runs),
        )


if __name__ == "__main__":
    arguments = command_line(__doc__, kernels="auto", real=1, scatter=1, cells=1)
    kernels = arguments.kernels.split(",")
    if arguments.real:
        outcomes = zip(*(list(contest(job, kernels)) for job in jobs()), strict=True)
        results = dict(zip(kernels, outcomes, strict=True))
        header = ["kernel", "fits", "number", "geometric mean", "worst", "slower"]
        header += ["most time lost", "higher error"]
        table("defaults", header, speed_rows(results), arguments.write)
        header = [
            "job",
            "TensorLy",
            "`cp`",
            "ridge added",
            "error / TensorLy's",
            "on hidden entries",
        ]
        table("exceptions", header, exception_rows(results[kernels[0]]), arguments.write)
        header = [
            "kernel",
            "factors",
            "fits",
            "converged",
            "with no warning",
            "largest further change",
        ]
        table("convergence", header, convergence_rows(results), arguments.write)
        header = ["solver", "fits", "median size", "largest size", "median rise in error"]
        header += ["rise above 1%"]
        table("sizes", header, size_rows(results[kernels[0]]), arguments.write)
    if arguments.scatter:
        header = ["tensor", "rank", "TensorLy", "`cp`", "speed-up", "TensorLy's match", "our match"]
        table("scatter", header, scatter_rows(kernels), arguments.write)
    if arguments.cells:
        header = ["missing", "kernel", "TensorLy", "`cp`", "speed-up", "`select_rank`, 1 to 15"]
        table("cells", header, cell_rows(kernels), arguments.write)
