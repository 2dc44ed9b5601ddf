"""Kalman likelihood and smoother for a sum of autoregressions and white noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

_DIFFERENCE = 1e-4  # step of the numerical derivatives, in the parameters' own units
_LONGEST_STEP = 2.0  # parameters are logarithms, or the like
_DAMPING_TRIES = 6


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

    The last block is the signal. It starts at rest, and ``drive`` is the variance of
    its input at each sample. Data have the shape (series, times).
    """

    coefs: np.ndarray  # every block's coefficients, in a row
    starts: np.ndarray  # where each block starts, and where the last one ends
    inputs: np.ndarray  # each block's input variance; zero for the signal
    white: float
    first: np.ndarray  # covariance of the first state
    drive: np.ndarray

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
            self.coefs, self.starts, self.inputs, self.white, self.first, self.drive
        )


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
    d_errors = np.empty((len(point), *errors.T.shape))
    d_spreads = np.empty((len(point), len(spreads)))
    for index, moved in enumerate(point + _DIFFERENCE * np.eye(len(point))):
        new_errors, new_spreads = build(moved).innovations(data)
        np.subtract(new_errors.T, errors.T, out=d_errors[index])
        d_spreads[index] = (new_spreads / spreads - 1) / _DIFFERENCE
    weights = spreads[:, None] ** -0.5
    d_errors *= weights / _DIFFERENCE
    slopes, white = d_errors.reshape(len(point), -1), errors.T * weights
    gradient = 0.5 * d_spreads @ (white**2 - 1).sum(axis=1) - slopes @ white.ravel()
    return gradient, slopes @ slopes.T + 0.5 * len(data) * d_spreads @ d_spreads.T
