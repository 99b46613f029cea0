"""Timing, tables and test tensors for the benchmarks."""

import argparse
import os
import platform
import re
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.metadata import version
from itertools import chain
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import fastcp
from fastcp._kernels.compiled.target import VECTOR_BYTES

DOCS = Path(__file__).resolve().parent.parent / "docs"
# Long enough for idle BLAS threads to stop spinning.
PAUSE = 0.2
GEMM_SIDE = 2000
# Keeps a number and its unit on one line in a narrow cell.
NO_BREAK = "\N{NO-BREAK SPACE}"


def command_line(description, **options):
    """Parse --write, and options given by their defaults."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--write", action="store_true", help="renew the tables of the manual")
    for name, default in options.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    warnings.simplefilter("ignore")
    # Without this, an edit to the kernel's source would leave "auto" on BLAS.
    fastcp.use_kernel("compiled")
    return parser.parse_args()


def timed(task, pause=PAUSE):
    time.sleep(pause)
    start = time.perf_counter()
    result = task()
    return time.perf_counter() - start, result


def best_times(tasks, rounds, repeats=1, pause=PAUSE):
    """The shortest time of each task. They take turns, so that drift affects all alike."""
    times = dict.fromkeys(tasks, np.inf)
    for _ in range(rounds):
        for name, task in tasks.items():
            for repeat in range(repeats):
                times[name] = min(times[name], timed(task, 0 if repeat else pause)[0])
    return times


def iteration_time(run, count, pause=PAUSE):
    """Time per iteration of `run(n)`: a long run less a short one, so without set-up."""
    before = timed(partial(run, 1), pause)[0]
    long, after = (timed(partial(run, iterations), 0)[0] for iterations in (1 + count, 1))
    # A short run that was disturbed would make the difference too small.
    return (long - min(before, after)) / count


def iteration_times(runs, rounds=3, seconds=0.4, pause=PAUSE):
    """The median `iteration_time` of each run. They take turns, each for about `seconds`."""
    counts = {name: iterations_to_fill(run, seconds) for name, run in runs.items()}
    took = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            took[name].append(iteration_time(run, counts[name], pause))
    return {name: float(np.median(values)) for name, values in took.items()}


def iterations_to_fill(run, seconds):
    """Enough to take `seconds`, and longer than the set-up."""
    setup, count = min(timed(partial(run, 1), 0)[0] for _ in range(2)), 2
    while (took := timed(partial(run, 1 + count), 0)[0] - setup) < max(seconds / 2, setup):
        count *= 2
    count = max(2, round(count * max(seconds, setup) / took))
    # A multiple of 6 covers whole cycles of passes that reach across sweeps.
    return count if count < 3 else count + -count % 6


def peak_heap(task):
    """The most bytes that Python and NumPy held during the task, beyond what they held before."""
    tracemalloc.start()
    try:
        result = task()
        return tracemalloc.get_traced_memory()[1], result
    finally:
        tracemalloc.stop()


def with_kernel(kernel, function):
    def run(*arguments):
        with fastcp.use_kernel(kernel):
            return function(*arguments)

    return run


def random_problem(shape, rank, dtype=np.float64):
    rng = np.random.default_rng(0)
    return rng.random(shape, dtype), [rng.random((size, rank), dtype) for size in shape]


def add_noise(clean, share, rng):
    noise = rng.standard_normal(clean.shape)
    return clean + noise * (share * np.linalg.norm(clean) / np.linalg.norm(noise))


def collinear_problem(shape, rank, cosine, rng):
    """A tensor with 1% noise whose columns have this cosine in every mode, and its own error."""
    mixing = np.linalg.cholesky(cosine + (1 - cosine) * np.eye(rank)).T
    factors = [np.linalg.qr(rng.standard_normal((size, rank)))[0] @ mixing for size in shape]
    clean = fastcp.CPModel(factors).to_tensor()
    Y = add_noise(clean, 0.01, rng)
    return Y, np.linalg.norm(Y - clean) / np.linalg.norm(Y)


def shape_name(shape):
    if len(set(shape)) == 1 and len(shape) > 2:
        return f"{shape[0]}{'⁰¹²³⁴⁵⁶⁷⁸⁹'[len(shape)]}"
    return "×".join(map(str, shape))


def duration(seconds):
    if seconds is None:
        return "not run"
    if seconds >= 100:
        return f"{seconds:.0f}{NO_BREAK}s"
    if seconds < 0.9995:
        return f"{seconds * 1e3:.3g}{NO_BREAK}ms"
    return f"{seconds:.3g}{NO_BREAK}s"


def times(ratio):
    return f"{ratio:.0f}×" if ratio >= 20 else f"{ratio:.1f}×" if ratio >= 3 else f"{ratio:.2f}×"


def machine():
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    model = re.search(r"model name\s*: (.*)", text)
    vectors = " with AVX-512" if "avx512f" in text else " with AVX2" * ("avx2" in text)
    if "avx512f" in text and VECTOR_BYTES == 32 and os.environ.get("OPENBLAS_CORETYPE"):
        vectors = ", limited to AVX2"
    cpu = (
        re.sub(r"\(\w+\)| Processor.*", "", model[1]) if model else platform.processor()
    ) + vectors
    packages = ", ".join(f"{n} {version(n)}" for n in ("NumPy", "TensorLy", "pyttb"))
    return f"{os.cpu_count()} cores of {cpu}; Python {platform.python_version()}, {packages}."


def fill_in(name, text):
    """Replace what stands between the markers of this name in the performance page."""
    page = DOCS / "performance.md"
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = page.read_text(encoding="utf-8").split(start)
    page.write_text(f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}", encoding="utf-8")


def columns_on_page(name):
    """The headings of the performance page's table of this name, or None if it has none."""
    page = (DOCS / "performance.md").read_text(encoding="utf-8")
    _, marker, rest = page.partition(f"<!-- {name} -->\n")
    if not marker:
        return None
    return [heading.strip() for heading in rest.splitlines()[0].strip("|").split("|")]


def markdown_row(cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def table(name, header, rows, write):
    """Print a Markdown table as its rows arrive.

    With `write`, only the page's tables are measured, and the page gets the columns that it has.
    """
    wanted = columns_on_page(name)
    if write and wanted is None:
        return
    places = [header.index(heading) for heading in wanted] if write else []

    lines = []
    for cells in chain([header, ["---"] * len(header)], rows):
        print(markdown_row(cells), flush=True)
        lines.append(markdown_row(cells[place] for place in places))
    print()
    if not write:
        return
    # The page names its usual machine once, so only a table from another says where it is from.
    usual = (DOCS / "performance.md").read_text(encoding="utf-8").split("<!-- /machine -->")[0]
    other = "; ".join(part for part in machine().split("; ") if part not in usual)
    if other:
        lines += ["", f"On {other.rstrip('.')}."]
    fill_in(name, "\n".join(lines))


def save_figure(figure, name):
    figure.savefig(name, dpi=130)
    print(f"Saved {name}\n")


def gemm_rate(dtype):
    """Flops per second in a square matrix product: the best of three."""
    square = np.ones((GEMM_SIDE, GEMM_SIDE), dtype)
    seconds = min(timed(lambda: square @ square, 0)[0] for _ in range(3))
    time.sleep(PAUSE)
    return 2 * GEMM_SIDE**3 / seconds


def read_time(Y):
    """One read of the array on all cores: the faster of two ways that BLAS can do it."""
    flat, matrix = Y.reshape(-1), Y.reshape(-1, Y.shape[-1] * Y.shape[-2])
    parts, ones = np.array_split(flat, os.cpu_count()), np.ones(matrix.shape[1], Y.dtype)

    def dots():
        with threadpool_limits(1), ThreadPoolExecutor(len(parts)) as pool:
            return timed(lambda: list(pool.map(lambda part: part.dot(part), parts)), 0)[0]

    time.sleep(PAUSE)
    return min(
        min(dots() for _ in range(3)), min(timed(lambda: matrix @ ones, 0)[0] for _ in range(3))
    )
