"""Kalman likelihood and smoother for a sum of autoregressions and white noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from .device import has_gpu, run

_DIFFERENCE = 1e-4  # step of the numerical derivatives, in the parameters' own units
_LONGEST_STEP = 2.0  # parameters are logarithms, or the like
_DAMPING_TRIES = 6
_MOST_ERRORS = 2**22  # prediction errors held at once by a batch's likelihood


@dataclass(frozen=True)
class Smoothed:
    """What the smoother knows, given all of each series."""

    parts: np.ndarray  # (blocks, series, times); the last is the signal
    variance: np.ndarray  # (times,), of the signal
    score: np.ndarray  # (series, times), of the signal's input
    information: np.ndarray  # (times,), the variance of that score


@dataclass(frozen=True)
class StateSpace:
    """Autoregressive blocks, seen as their sum plus white noise.

    The last block is the signal. It starts at rest, and ``process_noise`` is the
    variance of its input at each sample. Data have the shape (series, times).
    """

    coefs: np.ndarray  # every block's coefficients, in a row
    starts: np.ndarray  # where each block starts, and where the last one ends
    inputs: np.ndarray  # each block's input variance; zero for the signal
    white: float
    first: np.ndarray  # covariance of the first state
    process_noise: np.ndarray

    def scaled(self, factor: float) -> "StateSpace":
        """Give the same signal in noise of ``factor`` times the variance."""
        return replace(
            self,
            inputs=self.inputs * factor,
            white=self.white * factor,
            first=self.first * factor,
        )

    def innovations(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the one-step prediction errors, and their variance at each time."""
        from . import kalman_kernels as kernels

        if has_gpu():
            errors, spreads = Batch.of([self]).innovations(data[None])
            return errors[0], spreads[0]
        gains, spreads, _ = self._covariances()
        columns, none = np.ascontiguousarray(data.T), np.empty((0, 0, 0))
        errors = kernels.innovations(self.coefs, self.starts, gains, columns, none)
        return errors.T, spreads

    def whiten(self, data: np.ndarray) -> np.ndarray:
        """Give the prediction errors in units of their standard deviation."""
        errors, spreads = self.innovations(data)
        return errors / np.sqrt(spreads)

    def loglik(self, data: np.ndarray) -> np.ndarray:
        """Give the log-likelihood of each series."""
        return _loglik(*self.innovations(data))

    def smooth(self, data: np.ndarray, all_parts: bool = False) -> Smoothed:
        """Estimate the signal, or every block, from past and future samples."""
        from . import kalman_kernels as kernels

        layout = self.coefs, self.starts
        gains, spreads, rows = self._covariances()
        columns = np.ascontiguousarray(data.T)
        parts = np.empty((len(self.inputs) if all_parts else 1, *columns.shape))
        scaled = kernels.innovations(*layout, gains, columns, parts) / spreads[:, None]
        score = kernels.smooth_means(*layout, gains, rows, scaled, parts)
        variance, information = kernels.smooth_variances(*layout, gains, spreads, rows)
        return Smoothed(parts.transpose(0, 2, 1), variance, score.T, information)

    def _covariances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        from . import kalman_kernels as kernels

        return kernels.covariances(
            self.coefs,
            self.starts,
            self.inputs,
            self.white,
            self.first,
            self.process_noise,
        )


@dataclass(frozen=True)
class Batch:
    """State-space models with the same blocks, as arrays with one row a model.

    Data are (sets, series, times), and ``which`` gives each model's set; by default
    each has its own, or all share the only one. No model depends on another, so a
    device can give each a block of threads, and each series a thread.
    """

    coefs: np.ndarray
    starts: np.ndarray  # shared
    inputs: np.ndarray
    white: np.ndarray
    first: np.ndarray
    process_noise: np.ndarray

    @classmethod
    def of(cls, models: Sequence[StateSpace]) -> "Batch":
        """Stack some models."""
        names = "coefs", "inputs", "white", "first", "process_noise"
        arrays = {n: np.array([getattr(m, n) for m in models], float) for n in names}
        return cls(starts=models[0].starts, **arrays)

    def innovations(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give prediction errors (models, series, times) and their variances."""
        which = np.arange(len(self.coefs)) % len(data)
        ((errors, spreads),) = run([Filtering(self, _columns(data), which)])
        return errors.transpose(0, 2, 1), spreads

    def whiten(self, data: np.ndarray) -> np.ndarray:
        """Give the prediction errors in units of their standard deviation."""
        errors, spreads = self.innovations(data)
        return errors / np.sqrt(spreads[:, None])

    def loglik(self, data: np.ndarray, which: np.ndarray | None = None) -> np.ndarray:
        """Give each model's log-likelihood, summed over the series of its set."""
        which = np.arange(len(self.coefs)) % len(data) if which is None else which
        ((squares, spreads),) = run([Filtering(self, _columns(data), which, True)])
        with np.errstate(all="ignore"):  # rounding can break a far-fetched model
            terms = squares / spreads + data.shape[1] * np.log(2 * np.pi * spreads)
        return np.where(spreads.min(axis=1) > 0, -0.5 * terms.sum(axis=1), -np.inf)

    @cached_property
    def _gains(self) -> tuple[np.ndarray, np.ndarray]:
        from .kalman_kernels import batch_gains

        noises = self.inputs, self.white, self.first, self.process_noise
        return batch_gains(self.coefs, self.starts, *noises)


@dataclass(frozen=True)
class Filtering:
    """A job: the prediction errors of a batch, and their variances."""

    batch: Batch
    columns: np.ndarray  # (sets, times, series)
    which: np.ndarray
    squared: bool = False  # give only their sum of squares over the series
    urgency: ClassVar[int] = 0

    @property
    def operations(self) -> float:
        """Roughly how many multiplications it takes."""
        n = self.batch.coefs.shape[1]
        return 2.0 * self.batch.process_noise.size * n * (n + self.columns.shape[2])

    @property
    def n_values(self) -> int:
        """The size of its result."""
        width = 1 if self.squared else self.columns.shape[2]
        return self.batch.process_noise.size * (1 + width)

    def on_cpu(self, n_jobs: int) -> tuple[np.ndarray, np.ndarray]:
        """Give (models, times, series) or (models, times), and (models, times)."""
        from .kalman_kernels import batch_innovations

        batch, (gains, spreads) = self.batch, self.batch._gains

        def errors(some: slice) -> np.ndarray:
            layout = batch.coefs[some], batch.starts, gains[some]
            return batch_innovations(*layout, self.columns, self.which[some])

        if not self.squared:
            return errors(slice(None)), spreads
        squares = np.empty(spreads.shape)
        step = max(_MOST_ERRORS // self.columns[0].size, 1)
        for first in range(0, len(spreads), step):
            own = errors(some := slice(first, first + step))
            squares[some] = np.einsum("mtk,mtk->mt", own, own)
        return squares, spreads

    @staticmethod
    def on_gpu(jobs: Sequence["Filtering"]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Give the same for many jobs, with a block of threads a model."""
        from .cuda import filter_on_gpu

        return filter_on_gpu(jobs)


@dataclass(frozen=True)
class Splitting:
    """A job: smooth some series, and sum the blocks into parts."""

    model: StateSpace
    data: np.ndarray  # (series, times)
    groups: np.ndarray  # each block's part, counted from 0
    urgency: ClassVar[int] = 1

    @property
    def n_parts(self) -> int:
        """The number of parts."""
        return int(self.groups.max()) + 1

    @property
    def operations(self) -> float:
        """Roughly how many multiplications it takes."""
        n, (n_series, n_times) = len(self.model.coefs), self.data.shape
        return float(n_times * n * (2 * n + n_series * (4 + self.n_parts)))

    @property
    def n_values(self) -> int:
        """The size of its result."""
        return self.n_parts * self.data.size

    def on_cpu(self, n_jobs: int) -> np.ndarray:
        """Give the posterior means, as (parts, series, times)."""
        from .kalman_kernels import smooth_groups

        layout = self.model.coefs, self.model.starts, self.groups
        data = np.ascontiguousarray(self.data)
        return smooth_groups(*layout, *self.model._covariances(), data)

    @staticmethod
    def on_gpu(jobs: Sequence["Splitting"]) -> list[np.ndarray]:
        """Give the same for many jobs, with a block of threads a model."""
        from .cuda import split_on_gpu

        return split_on_gpu(jobs)


def likeliest(models: Sequence[StateSpace], data: np.ndarray) -> int:
    """Give the index of the model under which (series, times) are most likely."""
    return int(Batch.of(models).loglik(data[None]).argmax())


def _columns(data: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(data.transpose(0, 2, 1), float)


def _loglik(errors: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    if not spreads.min() > 0:  # rounding has broken a far-fetched model
        return np.full(len(errors), -np.inf)
    return -0.5 * (errors**2 @ (1 / spreads) + np.log(2 * np.pi * spreads).sum())


def maximise(
    build: Callable[[np.ndarray], StateSpace],
    start: np.ndarray,
    data: np.ndarray,
    n_steps: int = 12,
    tolerance: float = 0.3,
) -> tuple[np.ndarray, float]:
    """Maximise the pooled likelihood of ``build(parameters)`` by damped scoring.

    It stops when a step gains less than ``tolerance`` in log-likelihood, and gives
    the parameters and their log-likelihood.
    """
    data = np.asfortranarray(data)  # the layout that the kernels take
    best, damping = np.array(start, dtype=float), 1.0
    fit = build(best).innovations(data)
    loglik = _loglik(*fit).sum()
    for _ in range(n_steps):
        gradient, fisher = _score(build, best, data, *fit)
        for _ in range(_DAMPING_TRIES):
            step = np.linalg.solve(fisher + damping * np.eye(len(best)), gradient)
            if (length := np.abs(step).max()) <= _LONGEST_STEP:
                tried = build(best + step).innovations(data)
                if (gain := _loglik(*tried).sum() - loglik) > 0:
                    break
            damping *= max(8.0, length)
        else:
            break
        best, fit, loglik, damping = best + step, tried, loglik + gain, damping / 8
        if gain < tolerance:
            break
    return best, float(loglik)


def _score(
    build: Callable[[np.ndarray], StateSpace],
    point: np.ndarray,
    data: np.ndarray,
    errors: np.ndarray,
    spreads: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the log-likelihood's gradient and the Fisher information."""
    moved = Batch.of([build(p) for p in point + _DIFFERENCE * np.eye(len(point))])
    new_errors, new_spreads = moved.innovations(data[None])
    d_errors = new_errors.transpose(0, 2, 1)
    d_errors -= errors.T
    d_spreads = (new_spreads / spreads - 1) / _DIFFERENCE
    weights = spreads[:, None] ** -0.5
    d_errors *= weights / _DIFFERENCE
    slopes, white = d_errors.reshape(len(point), -1), errors.T * weights
    gradient = 0.5 * d_spreads @ (white**2 - 1).sum(axis=1) - slopes @ white.ravel()
    return gradient, slopes @ slopes.T + 0.5 * len(data) * d_spreads @ d_spreads.T
