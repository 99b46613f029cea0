"""Real jobs as their owners run them: each in a fresh process, with the imports counted.

Every library gets the same array, rank and constraint, and has its turn in each round.

Each fit is a script of its own, timed from its launch to the end of the fit, so with all imports.
Factors are non-negative, except for COVID-19 and `select_rank`, and missing entries are left out.
Cells give the time and the true relative error, as medians of three seeds. † marks a fit with
components that cancel, and ‡ one that warned that it had not converged.

Both peers may run 1000 iterations, on whichever of one or two threads is faster for them. TensorLy
runs to a tolerance of 1e-8, once from its SVD start and twice from random ones. It uses HALS,
multiplicative updates where there is a mask, and `parafac(linesearch=True)` without constraints.
pyttb uses `gcp_opt` with L-BFGS-B under the bound, and otherwise `cp_als`. For `select_rank` the
peers only fit the five ranks, and the error is that of the last.

The speed-ups are on the faster peer, whatever its error. "Warm" leaves out the imports. The last
column compares the whole of our warm fit with the time that TensorLy takes to come within 0.01% of
its own final error.

Start-up is the first fit of a process, with the import of fastcp but not of NumPy.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import datasets
import numpy as np
from harness import command_line, duration, table, times

# The tensor, the ranks, and whether the factors are non-negative.
JOBS = [
    ("amino acids", [3], True),
    ("Dorrit", [4], True),
    ("kinetic", [4], True),
    ("IL-2", [3], True),
    ("Oslo bikes", [4], True),
    ("Indian Pines", [10], True),
    ("tea", [4], True),
    ("COVID-19", [5], False),
    ("amino acids", [1, 2, 3, 4, 5], False),
]
PEERS = ("TensorLy", "pyttb")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def run(settings, environment=None):
    """The report of `one_job.py`, with the time from the launch to the end of its first fit."""
    command = [sys.executable, Path(__file__).with_name("one_job.py"), json.dumps(settings)]
    launched = time.time()
    output = subprocess.check_output(command, env=os.environ | (environment or {}), text=True)
    report = json.loads(output.splitlines()[-1])
    return report | {"fresh": report["ended_at"] - launched}


def better_threads(settings):
    """A peer that uses both NumPy's and SciPy's BLAS can be faster on one thread."""
    short = settings | {"seed": 1, "max_iter": 15}
    return min([{}, ONE_THREAD], key=lambda environment: run(short, environment)["warm"])


def contest(job, rounds, peers):
    """For each contestant, its reports. Round n has seed n."""
    threads = {peer: better_threads(job | {"library": peer}) for peer in peers}
    reports = {}
    for seed in range(rounds):
        ours = job | {"library": "fastcp", "seed": seed}
        turns = {peer: run(ours | {"library": peer}, threads[peer]) for peer in peers}
        turns["auto"] = run(ours | {"warm_runs": 3})
        turns["blas"] = run(ours | {"kernel": "blas"})
        for name, report in turns.items():
            reports.setdefault(name, []).append(report)
    return reports


def median(reports, field):
    return float(np.median([report[field] for report in reports]))


def cell(reports):
    mark = "†" * any(report["degenerate"] for report in reports)
    mark += "‡" * any("ConvergenceWarning" in report["warnings"] for report in reports)
    return f"{duration(median(reports, 'fresh'))}, {median(reports, 'error'):.5f}{mark}"


def label(name, ranks):
    return f"{name}, {ranks[0]}" if len(ranks) == 1 else f"`select_rank`, {name}, 1 to {ranks[-1]}"


def job_rows(results):
    for name, reports in results.items():
        ours = reports["auto"]
        fresh = min(median(reports[peer], "fresh") for peer in PEERS) / median(ours, "fresh")
        warm = min(median(reports[peer], "warm") for peer in PEERS) / median(ours, "warm")
        reached = np.median([report["warm"] * report["share"] for report in reports["TensorLy"]])
        cells = *(cell(reports[who]) for who in (*PEERS, "auto")), duration(median(ours, "warm"))
        yield (
            name,
            *cells,
            f"**{times(fresh)}**",
            times(warm),
            times(reached / median(ours, "warm")),
        )


def start_up_rows(results):
    for name, reports in results.items():
        yield name, *(duration(median(reports[who], "first")) for who in ("auto", "blas"))


if __name__ == "__main__":
    arguments, results = command_line(__doc__, rounds=3, peers=1), {}
    with tempfile.TemporaryDirectory() as folder:
        # With bytecode cached, as after an installation.
        os.environ |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        for name, ranks, nonneg in (job for job in JOBS if datasets.available(job[:1])):
            np.save(file := f"{folder}/Y.npy", datasets.load(name))
            job = {"file": file, "ranks": ranks, "nonneg": nonneg}
            run(job | {"library": "fastcp", "seed": 0})
            results[label(name, ranks)] = contest(job, arguments.rounds, PEERS * arguments.peers)
            print(label(name, ranks), json.dumps(results[label(name, ranks)]), file=sys.stderr)
    header = ["job and rank", "with the kernel", "on BLAS"]
    table("start-up", header, start_up_rows(results), arguments.write)
    if arguments.peers:
        header = [
            "job and rank",
            *PEERS,
            "fastcp",
            "fastcp, warm",
            "speed-up",
            "warm",
            "warm, to TensorLy's error",
        ]
        table("jobs", header, job_rows(results), arguments.write)
