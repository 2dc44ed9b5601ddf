"""Launches the kernels of ``kernels.cu`` over all the series of many jobs at once.

A task is what one block of threads does. Its arrays lie in two pools, of doubles and of
integers, and a row of a table says where. So the tasks of a launch may differ in their
models and lengths. Kernels keep their state in the pools and take a range of steps,
which lets long work go in launches that are each too short for a display's watchdog.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from .kalman import Filtering, Splitting
from .particles import Paths, Sampling

_WARP = 32
_MOST_THREADS = 256
_MEMORY_SHARE = 0.7  # of what is free, to leave room for the display and for others
# Windows ends a launch after 2 s. These are a quarter of that on a card that moves
# 100 GB/s, at 16 bytes a multiplication, and whose threads wait 100 ns for each.
LAUNCH_OPERATIONS = 3e9
THREAD_OPERATIONS = 5e6
OPTIONS = ("--std=c++17", f"-DMOST_THREADS={_MOST_THREADS}")


def source() -> str:
    """Give the kernels' CUDA source."""
    return (files(__package__) / "kernels.cu").read_text(encoding="utf-8")


@cache
def _module(cupy: Any) -> Any:
    return cupy.RawModule(code=source(), options=OPTIONS)


@dataclass(frozen=True)
class Pass:
    """What one kernel has to do for a task."""

    kernel: str
    n_steps: int
    n_threads: int  # that have work
    operations: int  # of one of them, in a step


@dataclass
class Task:
    """The arguments of one block, in the order in which its kernels read them."""

    numbers: list[int]
    inputs: list[np.ndarray]  # one that tasks share is sent once
    shapes: Sequence[tuple[int, ...]]  # of the results
    n_work: int  # doubles
    passes: list[Pass]
    n_indices: int = 0
    results: list[np.ndarray] = field(default_factory=list)

    @property
    def n_bytes(self) -> int:
        """The memory that it takes on the device, at most."""
        sizes = [x.size for x in self.inputs] + [int(np.prod(s)) for s in self.shapes]
        return 8 * (sum(sizes) + self.n_work + 64) + 4 * self.n_indices


def filter_on_gpu(jobs: Sequence[Filtering]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Do what :meth:`Filtering.on_cpu` does, on the current CUDA device."""
    return _results(jobs, lambda tasks: tuple(_stacked(tasks)))


def split_on_gpu(jobs: Sequence[Splitting]) -> list[np.ndarray]:
    """Do what :meth:`Splitting.on_cpu` does, on the current CUDA device."""
    return _results(jobs, lambda tasks: tasks[0].results[0].transpose(0, 2, 1))


def sample_on_gpu(jobs: Sequence[Sampling]) -> list[Paths]:
    """Do what :meth:`Sampling.on_cpu` does, on the current CUDA device."""
    return _results(jobs, lambda tasks: Paths(*_stacked(tasks)))


def tasks_of(job: Filtering | Splitting | Sampling) -> list[Task]:
    """Lay a job out as the kernels read it."""
    if isinstance(job, Filtering):
        return list(_filtering(job))
    return [_splitting(job)] if isinstance(job, Splitting) else list(_sampling(job))


def _filtering(job: Filtering) -> Iterator[Task]:
    batch, sets, (_, n_times, n_series) = (
        job.batch,
        list(job.columns),
        job.columns.shape,
    )
    n, n_blocks = batch.coefs.shape[1], len(batch.starts) - 1
    shapes = [(n_times,) if job.squared else (n_times, n_series), (n_times,)]
    passes = [_kalman_pass("filter_models", n_times, n, n_series, 0)]
    for m, chosen in enumerate(job.which):
        model = batch.coefs[m], batch.inputs[m], batch.first[m], batch.white[m : m + 1]
        yield Task(
            [n_blocks, n_times, n_series, job.squared],
            [batch.starts, *model, batch.process_noise[m], sets[chosen]],
            shapes,
            _kalman_work(n, n_blocks, n_series) + n_series,
            passes,
        )


def _splitting(job: Splitting) -> Task:
    model, (n_series, n_times), n_parts = job.model, job.data.shape, job.n_parts
    n, n_blocks = len(model.coefs), len(model.inputs)
    arrays = model.starts, model.coefs, model.inputs, model.first
    records = n_times * (n * (1 + n_parts) + n_series)
    return Task(
        [n_blocks, n_times, n_series, n_parts],
        [*arrays, np.array([model.white]), model.process_noise, job.data.T, job.groups],
        [(n_parts, n_times, n_series)],
        _kalman_work(n, n_blocks, n_series) + records,
        [_kalman_pass("split_series", 2 * n_times, n, n_series, n_parts)],
    )


def _kalman_work(n: int, n_blocks: int, n_series: int) -> int:
    return n * (2 * n + 1 + n_blocks + n_series)


def _kalman_pass(
    kernel: str, n_steps: int, n: int, n_series: int, n_parts: int
) -> Pass:
    threads = max(n, n_series)
    return Pass(kernel, n_steps, threads, n * (6 + n_parts))


def _sampling(job: Sampling) -> Iterator[Task]:
    model, swarm, n_times = job.model, job.swarm, job.data.shape[1]
    n, n_blocks = len(model.coefs), len(model.inputs)
    count, n_paths = swarm.n_particles, swarm.n_paths
    belief, scratch = n + n * n, n + n_blocks * n
    particle = 2 * (1 + belief) + scratch + 4 + n_times
    path = belief + scratch + n_times * (2 * n + 2)
    arrays = model.starts, model.coefs, model.inputs, model.first
    noises = np.array([model.white]), model.process_noise
    passes = [
        Pass("filter_series", n_times, count, 2 * n * (n + 4)),
        Pass("smooth_paths", 2 * n_times, n_paths, 4 * n * (n + 1)),
    ]
    for series, (row, scale) in enumerate(zip(job.data, job.scales, strict=True)):
        stream = 0 if swarm.common_numbers else series
        seed = divmod(swarm.seed, 2**32)
        yield Task(
            [n_blocks, n_times, count, n_paths, stream, *seed, job.with_variances],
            [*arrays, *noises, row, np.array([scale, swarm.spread, swarm.memory])],
            [(), *[(n_paths, n_times)] * 3],
            max(count * particle, n_paths * path),
            passes,
            n_indices=1 + count * n_times,
        )


def _stacked(tasks: list[Task]) -> list[np.ndarray]:
    return [np.array(c) for c in zip(*(task.results for task in tasks), strict=True)]


def _results(jobs: Sequence[Any], gather: Callable[[list[Task]], Any]) -> list[Any]:
    import cupy

    free = cupy.cuda.runtime.memGetInfo()[0]
    free += cupy.get_default_memory_pool().free_bytes()
    tasks = [tasks_of(job) for job in jobs]
    for grid in grids([task for own in tasks for task in own], free):
        _launch(cupy, grid)
    return [gather(own) for own in tasks]


def grids(tasks: list[Task], free: int) -> list[list[Task]]:
    """Share tasks evenly among as few grids as fit into ``free`` bytes."""
    sizes, room = np.array([task.n_bytes for task in tasks]), _MEMORY_SHARE * free
    if sizes.max() > room:
        raise MemoryError(
            f"One series would need about {sizes.max() / _MEMORY_SHARE / 1e9:.2g} GB "
            f"on the GPU, but only {free / 1e9:.2g} GB is free. Use fewer particles, "
            'or backend="cpu".'
        )
    share = sizes.sum() / np.ceil(sizes.sum() / room)
    found: list[list[Task]] = []
    used = np.inf
    for task, size in zip(tasks, sizes, strict=True):
        if used >= share or used + size > room:
            found.append([])
            used = 0
        found[-1].append(task)
        used += size
    return found


def launches(grid: list[Task]) -> Iterator[tuple[str, int, int, int]]:
    """Give each launch's kernel, threads a block, first step and the step after it."""
    for passes in zip(*(task.passes for task in grid), strict=True):
        widest = max(p.n_threads for p in passes)
        n_threads = min(-(-widest // _WARP) * _WARP, _MOST_THREADS)
        in_all = sum(p.n_threads * p.operations for p in passes)
        in_turn = max(-(-p.n_threads // n_threads) * p.operations for p in passes)
        step = max(int(min(LAUNCH_OPERATIONS / in_all, THREAD_OPERATIONS / in_turn)), 1)
        n_steps = max(p.n_steps for p in passes)
        for first in range(0, n_steps, step):
            yield passes[0].kernel, n_threads, first, min(first + step, n_steps)


def _launch(cupy: Any, grid: list[Task]) -> None:
    pools: dict[bool, list[np.ndarray]] = {False: [], True: []}  # by being integers
    filled, places, rows = {False: 0, True: 0}, {}, []
    n_results = n_work = n_indices = 0
    for task in grid:
        for array in task.inputs:
            if id(array) not in places:
                whole = array.dtype.kind == "i"
                places[id(array)] = filled[whole]
                pools[whole].append(array.ravel())
                filled[whole] += array.size
        inputs = [places[id(array)] for array in task.inputs]
        rows.append([n_results, n_work, n_indices, *task.numbers, *inputs])
        n_results += sum(int(np.prod(shape)) for shape in task.shapes)
        n_work, n_indices = n_work + task.n_work, n_indices + task.n_indices
    results = cupy.empty(n_results)
    arguments = (
        cupy.asarray(np.array(rows, np.int64)),
        np.int32(len(rows[0])),
        cupy.asarray(np.concatenate(pools[False], dtype=np.float64)),
        cupy.asarray(np.concatenate(pools[True]).astype(np.int32)),
        results,
        cupy.empty(n_work),
        cupy.empty(max(n_indices, 1), np.int32),
    )
    for kernel, n_threads, first, stop in launches(grid):
        steps = np.int32(first), np.int32(stop)
        function = _module(cupy).get_function(kernel)
        function((len(grid),), (n_threads,), (*arguments, *steps))
        cupy.cuda.runtime.deviceSynchronize()  # or Windows would time several as one
    values, start = cupy.asnumpy(results), 0
    for task in grid:
        for shape in task.shapes:
            size = int(np.prod(shape))
            task.results.append(values[start : start + size].reshape(shape))
            start += size
