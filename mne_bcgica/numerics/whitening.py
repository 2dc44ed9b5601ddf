"""Sphering by principal components, aware of the rank of the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

# Files hold samples in single precision, so a direction that is empty in theory (after
# an average reference, say) keeps about this share of a channel's mean square.
_FILE_ROUNDING = 10 * float(np.finfo(np.float32).eps) ** 2
# Eigenvalues are only this exact, as a share of the largest.
_EIGEN_ROUNDING = 1e-13
_BLOCK = 2**14  # samples centred at a time, so that no copy of the data is made


@dataclass
class Sphering:
    """Principal axes of ``(data - mean) / scale``, largest variance first."""

    mean: np.ndarray  # (channels,)
    scale: np.ndarray  # (channels,)
    axes: np.ndarray  # (components, channels), orthonormal rows
    variances: np.ndarray  # (components,)

    @property
    def matrix(self) -> np.ndarray:
        """The (components, channels) matrix from centred data to sphered data."""
        return self.axes / np.sqrt(self.variances)[:, None] / self.scale

    @property
    def inverse(self) -> np.ndarray:
        """The (channels, components) matrix from sphered data to centred data."""
        return self.scale[:, None] * self.axes.T * np.sqrt(self.variances)

    def apply(self, data: np.ndarray) -> np.ndarray:
        """Sphere data of shape (..., channels, times)."""
        sphered = self.matrix @ data
        sphered -= (self.matrix @ self.mean)[:, None]
        return sphered

    def first(self, count: int) -> "Sphering":
        """Keep the ``count`` largest components."""
        return replace(self, axes=self.axes[:count], variances=self.variances[:count])


def fit_sphering(
    segments: np.ndarray | Sequence[np.ndarray],
    groups: Sequence[str] | None = None,
    scale: np.ndarray | None = None,
) -> Sphering:
    """Find the sphering of (channels, times) data, or of several such segments.

    It has as many components as the data have rank, none if they are flat.
    ``groups`` names each channel's sensor type: every type gets a scale of its own,
    so that none outweighs the others through its unit. Or give each ``scale``.
    """
    if isinstance(segments, np.ndarray) and segments.ndim == 2:
        segments = [segments]
    mean, covariance = mean_and_covariance(segments)
    power = np.diag(covariance)
    if scale is None:
        # Centring a constant channel leaves rounding, which must not set a scale.
        live = power > _EIGEN_ROUNDING**2 * mean**2
        scale = np.sqrt(
            per_type(power, [""] * len(mean) if groups is None else groups, live)
        )

    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    variances, axes = variances[::-1], axes.T[::-1]
    rounding = _FILE_ROUNDING * axes**2 @ ((power + mean**2) / scale**2)
    kept = variances > np.maximum(rounding, _EIGEN_ROUNDING * variances[0])
    axes = axes[kept]
    return Sphering(mean, scale, axes * peak_signs(axes)[:, None], variances[kept])


def per_type(
    sizes: np.ndarray, types: Any, used: Any = True, pool: Callable = np.median
) -> np.ndarray:
    """Give each channel the pooled size of its type's ``used`` channels, or else 1."""
    types, pooled = np.asarray(types), np.ones(len(sizes))
    for name in np.unique(types):
        if (rows := (types == name) & used).any():
            pooled[types == name] = pool(sizes[rows])
    return pooled


def marchenko_pastur_edge(ratio: Any) -> Any:
    """Give white noise's largest eigenvalue at ``ratio`` dimensions a sample."""
    return (1 + np.sqrt(ratio)) ** 2


def mean_and_covariance(
    segments: np.ndarray | Sequence[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean and covariance over all samples of (channels, times) segments."""
    count = sum(segment.shape[1] for segment in segments)
    mean = np.sum([segment.sum(axis=1) for segment in segments], axis=0) / count
    covariance = np.zeros((len(mean), len(mean)))
    for segment in segments:
        for start in range(0, segment.shape[1], _BLOCK):
            block = segment[:, start : start + _BLOCK] - mean[:, None]
            covariance += block @ block.T
    return mean, covariance / count


def peak_signs(rows: np.ndarray) -> np.ndarray:
    """Give the sign of each row's largest entry, to settle a free sign by."""
    peaks = rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)]
    return np.where(peaks < 0, -1.0, 1.0)
