"""The sensors' covariance and noise, and the components that are modelled."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth

from ...core.store import record
from ...numerics.whitening import marchenko_pastur_edge
from . import tuned
from .interference import Fields

_BLOCK_SECONDS = 0.25  # each block loses its mean, and with it most of the drift
_COVARIANCE_RATE = 500.0  # Hz; aliasing does a covariance no harm
_BRAIN_RATE = 100.0  # Hz; means at this rate have most of the brain, and little noise
_FEWEST_TO_COMPARE = 16  # channels; with fewer, none is told by the others
_NOISE_RANGE = (0.5, 1e3)  # of a sensor's standard deviation, over that of its type
_EXCESS = 1.2  # over the largest variance that chance gives


@record("sensor band")
@dataclass
class Band:
    """Takes covariances without drift and mains, which are removed in time instead."""

    sfreq: float
    cutoff: float  # Hz; the top of the band that the recording's filters have passed
    lines: np.ndarray  # Hz

    def scatter(
        self, data: np.ndarray, good: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """Give the covariance times its independent samples, and their number."""
        stride = max(int(self.sfreq // _COVARIANCE_RATE), 1)
        data, rate = data[:, ::stride], self.sfreq / stride
        size = min(max(round(_BLOCK_SECONDS * rate), 8), data.shape[1])
        n_blocks = data.shape[1] // size
        blocks = data[:, : n_blocks * size].reshape(len(data), n_blocks, size)
        if good is not None and not good.all():
            blocks = blocks[
                :, good[::stride][: n_blocks * size].reshape(-1, size).all(1)
            ]
        phases = np.outer(np.arange(size), 2 * np.pi / rate * self.lines[: size // 8])
        narrow = orth(
            np.column_stack([np.ones(size), np.cos(phases), np.sin(phases)]), 1e-3
        )
        rows = blocks.reshape(-1, size)
        rest = rows @ narrow @ -narrow.T
        rest += rows
        rest, share = rest.reshape(len(data), -1), min(2 * self.cutoff / rate, 1.0)
        count = blocks.shape[1] * (size - narrow.shape[1])
        return share * (rest @ rest.T), share * count

    def covariance(self, segments: list[np.ndarray]) -> tuple[np.ndarray, float]:
        """Give the covariance of some segments, and its independent samples."""
        total, count = np.zeros((len(segments[0]),) * 2), 0.0
        for segment in segments:
            own, n_samples = self.scatter(segment)
            total, count = total + own, count + n_samples
        return total / count, count

    def slow_covariance(self, segments: list[np.ndarray]) -> tuple[np.ndarray, float]:
        """Give the same where the brain is strongest."""
        size = max(int(self.sfreq // _BRAIN_RATE), 1)
        long = [x for x in segments if x.shape[1] > 16 * size]
        if not long:
            return self.covariance(segments)
        blocks = (
            x[:, : x.shape[1] // size * size].reshape(len(x), -1, size) for x in long
        )
        means = [x @ np.full(size, 1 / size) for x in blocks]
        return replace(self, sfreq=self.sfreq / size).covariance(means)


def noise_scales(
    covariance: np.ndarray, n_samples: float, types: np.ndarray, rank: int
) -> np.ndarray:
    """Give each sensor's noise: what the others cannot predict of it."""
    scales, count = np.empty(len(types)), len(types)
    for kind in np.unique(types):
        rows = np.flatnonzero(types == kind)
        block = covariance[np.ix_(rows, rows)]
        scales[rows] = np.sqrt(_usual(block, min(rank * len(rows) / count, n_samples)))
    enough = n_samples > tuned.SAMPLES_PER_CHANNEL * count and rank > 0.8 * count
    if count < _FEWEST_TO_COMPARE or not enough:
        return scales
    own = scales
    for _ in range(2):
        powers, axes = np.linalg.eigh(covariance / np.outer(own, own))
        # A direction that has been projected out would make any sensor seem noiseless.
        powers[: count - rank] = np.median(powers)
        powers = np.maximum(powers, 0.1 * np.median(powers))
        own = own / np.sqrt(axes**2 @ (1 / powers))
    for kind in np.unique(types):
        usual = np.median(own[types == kind])
        own[types == kind] = np.clip(
            own[types == kind], *usual * np.array(_NOISE_RANGE)
        )
    return own * np.sqrt(_usual(covariance / np.outer(own, own), rank))


def _usual(covariance: np.ndarray, rank: float) -> float:
    powers = np.linalg.eigvalsh(covariance)[::-1]
    return float(max(np.median(powers[: max(int(rank), 1)]), 1e-12 * powers[0]))


def inner_basis(fields: Fields, covariance: np.ndarray, n_samples: float) -> np.ndarray:
    """Give the leading inner moments, and what the data show in the further ones."""
    count = min(tuned.N_MOMENTS, fields.n_inner)
    leading, further = fields.moments[:, :count], fields.moments[:, count:]
    powers, axes = np.linalg.eigh(further.T @ covariance @ further)
    edge = marchenko_pastur_edge(len(powers) / n_samples)
    shown = powers > _EXCESS * edge * np.median(powers)
    shown[: len(powers) - (fields.n_inner - count)] = False
    if n_samples < tuned.SAMPLES_PER_CHANNEL * len(powers):  # too few to tell
        return fields.moments[:, : fields.n_inner]
    return np.hstack([leading, further @ axes[:, shown]])


def principal(basis: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Turn orthonormal columns to the principal axes, the largest first."""
    return basis @ np.linalg.eigh(basis.T @ covariance @ basis)[1][:, ::-1]
