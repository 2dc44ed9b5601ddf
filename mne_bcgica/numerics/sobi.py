"""Separation by lagged covariances: the solver of SOBI and of TDSEP."""

from collections.abc import Iterable, Sequence

import numpy as np


def sobi(segments: Sequence[np.ndarray], lags: Iterable[int]) -> np.ndarray:
    """Find the rotation that separates sphered (components, times) segments.

    The sources are ``rotation @ segment``, those with the most structure in time
    first. ``lags`` are in samples, and never reach from one segment into another.
    """
    from .jointdiag import joint_diagonalize

    matrices = lagged_covariances(segments, lags)
    rotation = joint_diagonalize(matrices)
    autocorrelations = ((rotation @ matrices) * rotation).sum(axis=-1)
    return rotation[np.argsort(-(autocorrelations**2).sum(axis=0), kind="stable")]


def lagged_covariances(
    segments: Sequence[np.ndarray], lags: Iterable[int]
) -> np.ndarray:
    """Give the symmetric covariance of centred segments at each lag that fits one."""
    matrices = []
    for lag in lags:
        long_enough = [segment for segment in segments if segment.shape[1] > lag]
        if long_enough:
            total = sum(x[:, lag:] @ x[:, : x.shape[1] - lag].T for x in long_enough)
            count = sum(x.shape[1] - lag for x in long_enough)
            matrices.append((total + np.transpose(total)) / (2 * count))
    if not matrices:
        raise ValueError(
            "Every lag is longer than the longest stretch of good data. Use shorter "
            "lags, or longer data."
        )
    return np.array(matrices)
