"""What the waves miss of the plain average, through a Wiener filter in the sensors.

The waves are fitted where the noise is white. There a slow, widespread response such as
the P300 counts for little, though it is the largest thing in the sensors, and a model
of a few sources can get it wrong by half. So the model's own error gets a prior: a
share of the average's power, in each principal component and at each frequency. The
likelihood weighs the shares, and gives none where the waves explain the average.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import softmax

from ..components import principal_axes
from ..narrowband import line_basis
from ..noise import Design, trial_variances
from .shrinkage import gaussian_kernel

# Tuned on ten and forty trials of the visual, motor and speller EEG.
_MOST_COMPONENTS = 16
_SHARES = np.array([0.0, 0.1, 0.3, 1.0])  # of the average's power
_SHARE_PRIOR = np.array([0.25, 0.05, 0.4, 0.3])
_LOG_RANKS = 0.35  # deviations of the kernels that smooth the signal-to-noise ratio
_LOG_FREQS = 0.2
_NOISE_BINS = 1.0  # and of the one that smooths the noise's spectrum
_LEAST_RATIO = 1.2  # of the average's power to its noise; less counts as no signal


@dataclass(frozen=True)
class Remainder:
    """A correction that all trials share, and its posterior variance."""

    patterns: np.ndarray  # (series, components)
    times: np.ndarray
    means: np.ndarray  # (components, times)
    variances: np.ndarray

    def mean(self, times: np.ndarray) -> np.ndarray:
        """Give it in (series, times)."""
        return self.patterns @ self._at(times, self.means)

    def variance(self, times: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """Give its variance in (channels, times), by a (channels, series) matrix."""
        return (mixing @ self.patterns) ** 2 @ self._at(times, self.variances)

    def _at(self, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        slack = 0.5 * (self.times[1] - self.times[0])
        seen = (times > self.times[0] - slack) & (times < self.times[-1] + slack)
        return np.array([np.interp(times, self.times, row) for row in rows]) * seen


def learn_remainder(
    data: np.ndarray,
    fitted: np.ndarray,
    unmixing: np.ndarray,
    design: Design,
    band: float,
) -> Remainder:
    """Learn from (trials, sensors, times) and the waves ``fitted`` to them.

    ``unmixing`` turns sensors into series. The filter ends at ``band`` Hz.
    """
    lines = line_basis(data.shape[-1], design.mains / design.sfreq)
    data = data - data @ np.linalg.pinv(lines, 1e-6)[:, 2:] @ lines[2:]
    data -= data[..., design.baseline].mean(axis=-1, keepdims=True)
    axes = principal_axes(data)[:, :_MOST_COMPONENTS]
    # These sines start at zero and end free, as noise does after its baseline.
    count = design.after.sum()
    sines = fft.dst(np.eye(count), 4, norm="ortho")
    sines = sines[: max(round(2 * band * count / design.sfreq), 1)]
    plain, residual = (axes.T @ x[..., design.after] for x in (data, data - fitted))
    rows = residual.transpose(1, 0, 2)
    weights = np.array([1 / trial_variances(row, design) for row in rows]).T[..., None]
    weights /= weights.sum(axis=0)
    average, missed = (np.sum(weights * x, axis=0) for x in (plain, residual))
    noise = np.sum((weights * (residual - missed) @ sines.T) ** 2, axis=0)
    mean, variance = _wiener(average @ sines.T, missed @ sines.T, noise, len(data))
    times = design.times[design.after]
    return Remainder(unmixing @ axes, times, mean @ sines, variance @ sines**2)


def _wiener(
    average: np.ndarray, missed: np.ndarray, noise: np.ndarray, n_trials: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give the posterior of what was missed. Arrays are (components, frequencies)."""
    ranks, bins = (np.arange(size) for size in average.shape)
    noise = np.log(noise + 1e-300) @ _smoother(bins, _NOISE_BINS).T
    noise = np.exp(noise) * n_trials / (n_trials - 1)
    ratio = _smoother(np.log(ranks + 1), _LOG_RANKS) @ (average**2 / noise)
    ratio = ratio @ _smoother(np.log(bins + 2), _LOG_FREQS).T
    totals = 1 + _SHARES[:, None, None] * np.maximum(ratio - _LEAST_RATIO, 0)
    logliks = -0.5 * np.sum(missed**2 / noise / totals + np.log(totals), axis=(1, 2))
    gain = np.tensordot(softmax(logliks + np.log(_SHARE_PRIOR)), 1 - 1 / totals, 1)
    return gain * missed, gain * noise


def _smoother(places: np.ndarray, width: float) -> np.ndarray:
    kernel = gaussian_kernel(places, width)
    return kernel / kernel.sum(axis=1, keepdims=True)
