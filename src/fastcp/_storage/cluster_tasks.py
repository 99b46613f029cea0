"""What runs on the workers of a Dask cluster, and how their results are put together."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._inputs.foreign_sparse import as_sparse, is_sparse
from .._inputs.sparse_tensor import SparseTensor
from .._threads.blas_hold import serial_blas
from .._threads.counts import for_another_thread
from .._utils.types import Shape
from .block import Finish, Job, Projection
from .entries import ListJob, entries_of
from .passes import Chunk, Ranges, Totals, run_pass, whole_ranges
from .reading import Reading

# Where a piece of a result lies: (mode, start, stop) for each of its modes.
Span = tuple[tuple[int, int, int], ...]
# For each of a job's results, its pieces by where they lie. Pieces in one place are summed.
Pieces = list[dict[Span, Projection]]
# For each of some chunks, the ranges that it spans and a job's results for it.
Held = list[tuple[Ranges, list[Projection]]]


def run_chunks(*arguments: Any) -> Pieces:
    """The sum of a job's results over some chunks. The arguments are those of `_each_chunk`."""

    def run() -> Pieces:
        return _sum_pieces(_as_pieces(ranges, parts) for ranges, parts in _each_chunk(*arguments))

    return _as_one_worker(run)


def hold_chunks(*arguments: Any) -> Held:
    """A job's results chunk by chunk, to stay on the worker. See `_each_chunk` for arguments."""
    return _as_one_worker(lambda: list(_each_chunk(*arguments)))


def finish_held(finish: Finish, held: Held) -> Pieces:
    """The sum of `finish` over the results that `hold_chunks` left on this worker."""

    def run() -> Pieces:
        return _sum_pieces(_as_pieces(ranges, finish(ranges, parts)) for ranges, parts in held)

    return _as_one_worker(run)


def unlisted_in(chunk: Any) -> str:
    """What the unlisted entries of a sparse chunk are: "zero" or "missing"."""
    return _as_list(chunk).unlisted


def merge(results: list[Pieces]) -> Pieces:
    """The task that adds up the results of several other tasks."""
    return _sum_pieces(results)


def assemble(results: Sequence[Pieces], shape: Shape) -> list[Projection]:
    """A job's results for the whole tensor of this shape, from the pieces that the tasks gave."""
    whole = []
    for pieces_by_task in zip(*results, strict=True):
        totals = Totals(whole_ranges(shape))
        for pieces in pieces_by_task:
            for span, piece in pieces.items():
                ranges = {mode: slice(start, stop) for mode, start, stop in span}
                totals.add(ranges, [piece])
        whole += totals.results
    return whole


def _as_one_worker(task: Callable[[], Any]) -> Any:
    """Run a task on one thread, since Dask already runs a task on each core."""
    with serial_blas, np.errstate(all="ignore"):
        return for_another_thread(task, 1)()


def _each_chunk(
    job: Job | ListJob,
    reading: Reading,
    budget: int,
    ranges: list[Ranges],
    values: list[Any],
    masks: list[Any],
) -> Iterator[tuple[Ranges, list[Projection]]]:
    """The ranges of each chunk and the job's results for it. The lists have an item a chunk."""
    for spans, entries, mask in zip(ranges, values, masks, strict=True):
        expected = tuple(span.stop - span.start for span in spans.values())
        if entries.shape != expected:
            raise ValueError(
                f"a chunk of Y has shape {entries.shape}, but the array declares {expected}"
            )
        if isinstance(job, ListJob):
            listed = _as_list(entries)
            if listed.unlisted != reading.unlisted:
                raise ValueError("the chunks of Y must have one fill_value, but have 0 and NaN")
            yield spans, job.compute(entries_of(listed, spans, reading))
        else:
            chunk = Chunk.from_source(_as_dense(entries), _as_dense(mask), spans)
            yield spans, run_pass(job, chunk, reading, budget)


def _as_list(chunk: Any) -> SparseTensor:
    if not is_sparse(chunk):
        raise ValueError("Y declares sparse chunks, but one of them is dense")
    return as_sparse("a chunk of Y", chunk)


def _as_dense(chunk: Any) -> Any:
    return as_sparse("a chunk", chunk).to_tensor() if is_sparse(chunk) else chunk


def _as_pieces(ranges: Ranges, parts: list[Projection]) -> Pieces:
    """One chunk's results, each under the span of the modes that it has."""
    pieces = []
    for part in parts:
        span = tuple((mode, ranges[mode].start, ranges[mode].stop) for mode in part.modes)
        pieces.append({span: part})
    return pieces


def _sum_pieces(results: Iterable[Pieces]) -> Pieces:
    """Add the pieces that have the same span, without changing any of them."""
    total: Pieces = []
    # Dask may use a task's inputs again, so only sums that were allocated here are added in place.
    allocated: set[tuple[int, Span]] = set()
    for pieces in results:
        if not total:
            total = [{} for _ in pieces]
        for position, (sums, parts) in enumerate(zip(total, pieces, strict=True)):
            for span, part in parts.items():
                if span not in sums:
                    sums[span] = part
                elif (position, span) in allocated:
                    np.add(sums[span].values, part.values, out=sums[span].values)
                else:
                    sums[span] = part._replace(values=sums[span].values + part.values)
                    allocated.add((position, span))
    return total
