"""Complexity pursuit (Hyvärinen, 2001) with the linear score g(x) = 2x.

It extracts, one at a time, the source that its own past predicts best. With that
score the cost is the variance of an autoregression's innovation, which depends on
the lagged covariances alone. The gradient rule's fixed point for given coefficients
is then the least eigenvector of the innovation's covariance, so we go straight there.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

_MOST_STEPS = 100


def complexity_pursuit(segments: Sequence[np.ndarray], order: int) -> np.ndarray:
    """Find the rotation of sphered (components, times) segments, simplest first."""
    size = len(segments[0])
    lagged = np.zeros((order + 1, size, size))
    for segment in segments:
        # Tapered and divided by one count, the covariances are those of a process.
        length = segment.shape[1]
        edge = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
        segment = segment * np.sin(np.pi / 2 * np.minimum(edge / order, 1)) ** 2
        for lag in range(min(order + 1, length)):
            lagged[lag] += segment[:, lag:] @ segment[:, : length - lag].T
    lagged = (lagged + lagged.transpose(0, 2, 1)) / np.trace(lagged[0]) * size / 2

    rows, left = [], np.eye(size)
    while len(left):
        direction = _simplest(left @ lagged @ left.T)
        rows.append(direction @ left)
        left = linalg.null_space(direction[None]).T @ left
    return np.array(rows)


def _simplest(lagged: np.ndarray) -> np.ndarray:
    """Alternate Yule-Walker and the best direction, from the most promising start."""
    starts = np.linalg.eigh(lagged[1])[1].T
    fits = [_innovation(lagged @ start @ start) for start in starts]
    variance, taps = min(fits, key=lambda fit: fit[0])
    for _ in range(_MOST_STEPS):
        weights = np.correlate(taps, taps, "full")[len(taps) - 1 :]
        weights[1:] *= 2
        direction = np.linalg.eigh(np.tensordot(weights, lagged, 1))[1][:, 0]
        earlier = variance
        variance, taps = _innovation(lagged @ direction @ direction)
        if earlier - variance < 1e-7 * variance:
            break
    return direction


def _innovation(autocovariance: np.ndarray) -> tuple[float, np.ndarray]:
    """Give the variance of the prediction error, and the filter that makes it."""
    column = autocovariance[:-1] + 1e-10 * (np.arange(len(autocovariance) - 1) == 0)
    taps = np.r_[1, -linalg.solve_toeplitz(column, autocovariance[1:])]
    return float(taps @ autocovariance), taps
