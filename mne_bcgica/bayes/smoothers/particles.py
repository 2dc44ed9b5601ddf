"""A Rao-Blackwellised particle smoother for a signal whose input variance changes.

A particle carries the logarithm of a factor on the signal's process noise, which
wanders about zero. Given its path the model is linear and Gaussian, so Kalman steps do
the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .device import in_pool
from .kalman import StateSpace

MOST_PARTICLES = 65_536
_MOST_PATHS = 256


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
        return self.n_particles * (20 * n_times + 32 * n_states**2)


class Paths(NamedTuple):
    """What a back end gives. Each array has one row a series."""

    loglik: np.ndarray
    process_noises: np.ndarray  # (series, paths, times): the draws
    means: np.ndarray  # the same shape: the smoothed signal, given each draw
    variances: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the signal's posterior mean and variance, over all paths."""
        return self.means.mean(1), self.variances.mean(1) + self.means.var(1)


@dataclass(frozen=True)
class Sampling:
    """A job: smooth each row of ``data``, with ``scales`` times the noise variance."""

    model: StateSpace
    data: np.ndarray
    scales: np.ndarray
    swarm: Swarm
    with_variances: bool = True  # or else they are left at zero
    urgency: ClassVar[int] = 2

    @property
    def operations(self) -> float:
        """Roughly how many multiplications it takes."""
        n = len(self.model.coefs)
        return 2.0 * self.data.size * self.swarm.n_particles * n * (n + 4)

    @property
    def n_values(self) -> int:
        """The size of its result."""
        return 3 * self.swarm.n_paths * self.data.size

    def on_cpu(self, n_jobs: int) -> Paths:
        """Give the drawn paths, and the signal along each."""
        from .particle_kernels import draw_shocks, filter_series, smooth_paths

        swarm, size = self.swarm, (self.data.shape[1], self.swarm.n_particles)
        law = swarm.n_paths, swarm.spread, swarm.memory, swarm.seed
        common = draw_shocks(*size, 0, swarm.seed) if swarm.common_numbers else None

        def one(series: int) -> tuple:
            own = self.model.scaled(self.scales[series])
            row = np.ascontiguousarray(self.data[series])
            arrays = own.coefs, own.starts, own.inputs, own.white, own.first
            stream = 0 if swarm.common_numbers else series
            shocks = (
                draw_shocks(*size, stream, swarm.seed) if common is None else common
            )
            loglik, paths = filter_series(
                *arrays, own.process_noise, row, shocks, *law, stream
            )
            return (
                loglik,
                paths,
                *smooth_paths(*arrays, paths, row, self.with_variances),
            )

        results = in_pool(one, range(len(self.data)), n_jobs)
        return Paths(*(np.array(column) for column in zip(*results, strict=True)))

    @staticmethod
    def on_gpu(jobs: Sequence["Sampling"]) -> list[Paths]:
        """Give the same for many jobs, with a block of threads a series."""
        from .cuda import sample_on_gpu

        return sample_on_gpu(jobs)


def smooth_on_cpu(
    model: StateSpace,
    data: np.ndarray,
    scales: np.ndarray,
    swarm: Swarm,
    n_jobs: int = 1,
) -> Paths:
    """Smooth each row of ``data``, with the noise variance multiplied by ``scales``."""
    return Sampling(model, data, scales, swarm).on_cpu(n_jobs)
