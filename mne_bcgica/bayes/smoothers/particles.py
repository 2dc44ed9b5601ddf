"""A Rao-Blackwellised particle smoother for a signal whose input variance changes.

A particle carries the logarithm of a factor on the signal's process noise, which
wanders about zero. Given its path the model is linear and Gaussian, so Kalman steps do
the rest.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from .kalman import StateSpace

MOST_PARTICLES = 65_536
_MOST_PATHS = 256

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Swarm:
    """The particles, and the law of their log variance: an autoregression."""

    n_particles: int
    spread: float  # its standard deviation
    memory: float  # its correlation from one sample to the next
    seed: int
    # Whether all series draw the same numbers, so that none depends on its place.
    common_numbers: bool = False

    @property
    def n_paths(self) -> int:
        """How many of the particles' paths are drawn and smoothed."""
        return min(max(self.n_particles // 16, 4), _MOST_PATHS)

    def bytes_needed(self, n_states: int, n_times: int) -> int:
        """Give the memory that filtering one series takes."""
        return self.n_particles * (12 * n_times + 32 * n_states**2)


class Paths(NamedTuple):
    """What a back end gives. Each array has one row a series."""

    loglik: np.ndarray
    process_noises: np.ndarray  # (series, paths, times): the draws
    means: np.ndarray  # the same shape: the smoothed signal, given each draw
    variances: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the signal's posterior mean and variance, over all paths."""
        return self.means.mean(1), self.variances.mean(1) + self.means.var(1)


def threaded(function: Callable[[T], R], items: Iterable[T], n_jobs: int) -> list[R]:
    """Map over threads; the compiled kernels release the interpreter's lock."""
    if n_jobs == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(n_jobs) as pool:
        return list(pool.map(function, items))


def smooth_on_cpu(
    model: StateSpace,
    data: np.ndarray,
    scales: np.ndarray,
    swarm: Swarm,
    n_jobs: int = 1,
) -> Paths:
    """Smooth each row of ``data``, with the noise variance multiplied by ``scales``."""
    from .particle_kernels import filter_series

    def one(series: int) -> tuple:
        own, row = model.scaled(scales[series]), np.ascontiguousarray(data[series])
        arrays = own.coefs, own.starts, own.inputs, own.white, own.first
        law = swarm.n_particles, swarm.n_paths, swarm.spread, swarm.memory
        loglik, process_noises = filter_series(
            *arrays,
            own.process_noise,
            row,
            *law,
            swarm.seed,
            0 if swarm.common_numbers else series,
        )
        fits = [
            replace(own, process_noise=process_noise).smooth(row[None])
            for process_noise in process_noises
        ]
        means = [fit.parts[-1, 0] for fit in fits]
        return loglik, process_noises, means, [fit.variance for fit in fits]

    results = threaded(one, range(len(data)), n_jobs)
    return Paths(*(np.array(column) for column in zip(*results, strict=True)))
