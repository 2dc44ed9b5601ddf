"""Launches the kernels of ``particles.cu``, in batches that fit the device."""

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from .kalman import StateSpace
from .particles import Paths, Swarm

_WARP = 32
_MOST_THREADS = 256
_MEMORY_SHARE = 0.7  # of what is free, to leave room for the display and for others
OPTIONS = ("--std=c++17", f"-DMOST_THREADS={_MOST_THREADS}")


def source() -> str:
    """Give the kernels' CUDA source."""
    return (files(__package__) / "particles.cu").read_text(encoding="utf-8")


@cache
def _module(cupy: Any) -> Any:
    return cupy.RawModule(code=source(), options=OPTIONS)


def smooth_on_gpu(
    model: StateSpace, data: np.ndarray, scales: np.ndarray, swarm: Swarm
) -> Paths:
    """Do what :func:`smooth_on_cpu` does, on the current CUDA device."""
    import cupy

    n_times = data.shape[1]
    per_particle, per_path = _work_sizes(model, n_times)
    each = swarm.n_particles * (8 * per_particle + 12 * n_times)
    each += swarm.n_paths * 8 * (per_path + 3 * n_times) + 8 * (n_times + 2)
    free = cupy.cuda.runtime.memGetInfo()[0]
    free += cupy.get_default_memory_pool().free_bytes()
    if (batch := int(_MEMORY_SHARE * free / each)) < 1:
        raise MemoryError(
            f"One trial would need about {each / _MEMORY_SHARE / 1e9:.2g} GB on the "
            f"GPU, but only {free / 1e9:.2g} GB is free. Use fewer particles, or "
            'backend="cpu".'
        )
    batches = [
        _launch(cupy, model, data[i : i + batch], scales[i : i + batch], swarm, i)
        for i in range(0, len(data), batch)
    ]
    return Paths(*(np.concatenate(column) for column in zip(*batches, strict=True)))


def _work_sizes(model: StateSpace, n_times: int) -> tuple[int, int]:
    """Give the doubles that a particle and a path need, as the kernels lay them out."""
    n = len(model.coefs)
    belief, scratch = n + n * n, n + len(model.inputs) * n
    return 2 * (1 + belief) + scratch + 4, belief + scratch + n_times * (2 * n + 2)


def _launch(
    cupy: Any,
    model: StateSpace,
    data: np.ndarray,
    scales: np.ndarray,
    swarm: Swarm,
    first_series: int,
) -> list[np.ndarray]:
    def send(array: np.ndarray, dtype: type = np.float64) -> Any:
        return cupy.asarray(np.ascontiguousarray(array, dtype))

    (n_series, n_times), count, n_paths = data.shape, swarm.n_particles, swarm.n_paths
    per_particle, per_path = _work_sizes(model, n_times)
    common = (
        *(send(model.coefs), send(model.starts, np.int32), send(model.inputs)),
        *(send(model.first), np.float64(model.white), np.int32(len(model.inputs))),
        *(send(scales), send(data), np.int32(n_times)),
    )
    logliks = cupy.empty(n_series)
    paths, means, variances = (cupy.empty((n_series, n_paths, n_times)) for _ in "pmv")

    law = (
        *(send(model.process_noise), np.int32(count), np.int32(n_paths)),
        *(np.float64(swarm.spread), np.float64(swarm.memory), np.uint64(swarm.seed)),
    )
    streams = np.int32(first_series), np.int32(not swarm.common_numbers)
    work = cupy.empty(n_series * count * per_particle), np.int32(per_particle)
    history = [
        cupy.empty(n_series * count * n_times, t) for t in (np.float64, np.int32)
    ]
    _module(cupy).get_function("filter_series")(
        (n_series,),
        (min(-(-count // _WARP) * _WARP, _MOST_THREADS),),
        (*common, *law, *streams, *work, *history, logliks, paths),
    )

    n_jobs = n_series * n_paths
    jobs = paths, np.int32(n_paths), np.int32(n_jobs), cupy.empty(n_jobs * per_path)
    _module(cupy).get_function("smooth_paths")(
        (-(-n_jobs // _WARP),), (_WARP,), (*common, *jobs, means, variances)
    )
    return [cupy.asnumpy(array) for array in (logliks, paths, means, variances)]
