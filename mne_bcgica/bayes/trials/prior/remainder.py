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
_LEAST_NOISE = 0.8  # of a frequency's own, where the spectrum is too steep to smooth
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
    errors = weights * (residual - missed) @ sines.T
    mean, variance = _wiener(average @ sines.T, missed @ sines.T, errors)
    times = design.times[design.after]
    return Remainder(unmixing @ axes, times, mean @ sines, variance @ sines**2)


def _wiener(
    average: np.ndarray, missed: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the posterior of what was missed, in (components, frequencies).

    ``errors`` are what each trial adds to the error of the average.
    """
    ranks, bins = (np.arange(size) for size in average.shape)
    noise = np.sum(errors**2, axis=0) + 1e-300
    redundancy = _redundancy(errors / np.sqrt(noise))
    smooth = np.exp(np.log(noise) @ _smoother(bins, _NOISE_BINS).T)
    noise = np.maximum(smooth, _LEAST_NOISE * noise) * redundancy
    ratio = _smoother(np.log(ranks + 1), _LOG_RANKS) @ (average**2 / noise)
    ratio = ratio @ _smoother(np.log(bins + 2), _LOG_FREQS).T
    # Drift can be any size, so the waves' energy bounds what may pass for their error.
    ratio = np.clip(ratio - _LEAST_RATIO, 0, np.sum((average - missed) ** 2) / noise)
    totals = 1 + _SHARES[:, None, None] * ratio
    misfits = missed**2 / noise / totals + np.log(totals)
    shares = softmax(np.log(_SHARE_PRIOR) - 0.5 * misfits.sum(axis=(1, 2)))
    gain = np.tensordot(shares, 1 - 1 / totals, 1)
    return gain * missed, gain * noise


def _redundancy(errors: np.ndarray) -> np.ndarray:
    """Count the other frequencies that share each one's noise, and at least one.

    One drift shows in all of them, and would pass for as many findings.
    """
    correlations = np.einsum("kci,kcj->cij", errors, errors)
    chance = (errors.shape[-1] - 1) / (len(errors) - 1)
    return np.maximum(np.sum(correlations**2, axis=-1) - 1 - chance, 1)


def _smoother(places: np.ndarray, width: float) -> np.ndarray:
    kernel = gaussian_kernel(places, width)
    return kernel / kernel.sum(axis=1, keepdims=True)
