"""A Wiener filter for each frequency band and phase of the cardiac cycle.

Once the mean beat is gone, what is left of the pulse artifact is its variation from
beat to beat. That lives in a few spatial patterns and comes and goes with the cycle,
while the brain takes no notice of the cycle. In each band:

1. The patterns are those in which the recording outweighs its quietest phases.
2. The rest of the sensor space is pure brain. It predicts much of the brain signal
   within the patterns, which is set aside.
3. What remains is filtered by phase, against the level of the quietest phases.

A fast heart or a ringing head leaves no phase quiet. The brain's level is then
taken from the bands in which the pattern is silent.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from ...numerics.whitening import marchenko_pastur_edge
from .bands import Band, covariance, mix, power
from .regression import AFTER, cycle_lags

_PHASE_STEP = 0.08  # s
_QUIET_SHARE = 0.25  # of the cycle
_LEVEL_CAP = 1.2  # the brain's level in a pattern, over that of the reference
_TAIL_VARIATION = 3.0  # the most that a quiet phase varies, over the mean beat's power


def roots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the inverse square root of a covariance, and its square root."""
    values, axes = np.linalg.eigh(matrix)
    values = np.sqrt(np.maximum(values, 1e-10 * values[-1] + 1e-200))
    return (axes / values) @ axes.T, (axes * values) @ axes.T


class CycleBand:
    """One band of the residual and of the fitted beats, and its quietest phases."""

    def __init__(
        self,
        band: Band,
        residual: np.ndarray,
        fitted: np.ndarray,
        weights: np.ndarray,
        steady: np.ndarray,
        beats: np.ndarray,
        sfreq: float,
    ) -> None:
        self.band, self.residual, self.fitted = band, residual, fitted
        self.usable = band.sample(weights)
        self.phases = _phase_weights(band.times, beats, sfreq)
        # Rare large events are the brain's or the body's, never the heart's.
        steady = band.sample(steady)
        spread = roots(covariance(residual, steady))[0]
        size = self.smooth(power(mix(spread, residual)).sum(axis=0), 0.3)
        usual = np.percentile(size[self.usable > 0], 75)
        self.calm = steady / np.maximum(size / (2 * usual + 1e-200), 1) ** 2
        self.total = covariance(residual, self.calm)
        self.locked = covariance(fitted, self.usable)

        sphere = roots(self.total)[0]
        leading = np.linalg.eigh(sphere @ self.locked @ sphere)[1][:, -6:].T @ sphere
        probe, floor = mix(leading, residual), 1e-6 * np.eye(len(leading))
        by_phase = [covariance(probe, row * self.calm) + floor for row in self.phases]
        loudness = np.linalg.slogdet(by_phase)[1] / len(leading)
        amounts = self.phases @ self.calm
        loudness[self.count(amounts) < 4 * len(leading)] = loudness.max()
        order = np.argsort(loudness)
        last = np.searchsorted(np.cumsum(amounts[order]), _QUIET_SHARE * amounts.sum())
        self.in_quiet = self.phases[order[: last + 1]].sum(axis=0) * self.calm
        self.quiet = covariance(residual, self.in_quiet)
        self.n_quiet = max(float(self.count(self.in_quiet.sum())), 1.0)
        self.trust = np.exp(loudness.min() - loudness) @ self.phases * self.usable

    def count(self, weight: np.ndarray) -> np.ndarray:
        """Give the number of independent values behind a sum of phase weights."""
        return 1.3 * self.band.freedom * weight  # sloping weights reach further

    def smooth(self, values: np.ndarray, seconds: float) -> np.ndarray:
        """Give the running mean of values at this band's rate."""
        return ndimage.uniform_filter1d(
            values, 1 + 2 * round(seconds * self.band.rate / 2)
        )


def _phase_weights(times: np.ndarray, beats: np.ndarray, sfreq: float) -> np.ndarray:
    """Give (phases, times) weights that add up to one wherever a beat is near."""
    lags = cycle_lags(times, beats) / sfreq
    period = np.percentile(np.diff(beats), 60) / sfreq
    step = _PHASE_STEP * max(1.0, np.sqrt(30 / len(beats)))
    first, last = -min(0.4 * period, 0.45), min(0.6 * period, 0.8)
    count = max(3, round((last - first) / step) + 1)
    phase = np.clip((lags - first) / (last - first), 0, 1) * (count - 1)
    hats = np.maximum(1 - np.abs(phase - np.arange(count)[:, None]), 0)
    return hats * (np.abs(lags) < 1.5 * AFTER)


def brain_references(bands: list[CycleBand]) -> list[np.ndarray]:
    """Give each band the brain's covariance as all bands together see it.

    Precisions are averaged, not covariances, so a pattern that the artifact inflates
    in some bands keeps about the level that it has in the others.
    """
    counts = np.array([band.n_quiet for band in bands])
    shrunk = []
    for band in bands:
        doubt = len(band.quiet) / (len(band.quiet) + band.n_quiet)
        shrunk.append((1 - doubt) * band.quiet + doubt * band.total)
    shape = np.average([c / np.trace(c) for c in shrunk], axis=0, weights=counts)
    for _ in range(2):
        sphere, back = roots(shape)
        sphered = [sphere @ c @ sphere for c in shrunk]
        scales = np.median(np.linalg.eigvalsh(sphered), axis=1)
        floor = 1e-6 * np.eye(len(shape))
        inverses = [
            np.linalg.inv(c / s + floor) for c, s in zip(sphered, scales, strict=True)
        ]
        shape = (
            back @ np.linalg.inv(np.average(inverses, axis=0, weights=counts)) @ back
        )
    return [scale * shape for scale in scales]


@dataclass
class CycleFilter:
    """The estimator of one band's beat-to-beat variation."""

    filters: np.ndarray  # (patterns, channels); the brain has unit variance in each
    patterns: np.ndarray  # (channels, patterns)
    axes: list[np.ndarray]  # for each phase, the patterns' principal axes
    excess: list[np.ndarray]  # and the artifact's variance along each
    phases: np.ndarray
    brain_level: np.ndarray  # over time; more than one during bursts

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        """Give the artifact in a band's signal."""
        sources = mix(self.filters, signal)
        artifact = np.zeros_like(sources)
        for weights, axes, excess in zip(
            self.phases, self.axes, self.excess, strict=True
        ):
            now = np.flatnonzero(weights)
            gains = excess[:, None] / (excess[:, None] + self.brain_level[now])
            artifact[:, now] += mix(
                axes, mix(axes.T, sources[:, now]) * (gains * weights[now])
            )
        return mix(self.patterns, artifact)


def fit_cycle_filter(band: CycleBand, reference: np.ndarray) -> CycleFilter:
    """Fit the filter of one band, given its entry from :func:`brain_references`."""
    sphere, back = roots(reference)
    inside, outside = _split_space(band, sphere)
    filters, patterns = inside.T @ sphere, back @ inside
    level = np.ones(len(band.usable))
    if not len(filters):
        return CycleFilter(filters, patterns, [], [], band.phases[:0], level)

    # Far more than a whole beat in these patterns is a movement: it stays.
    size = band.smooth(power(mix(filters, band.residual)).sum(axis=0), 0.3)
    beat = np.percentile(power(mix(filters, band.fitted)).sum(axis=0), 95)
    limit = np.maximum(beat, 4 * np.percentile(size[band.usable > 0], 90))
    burst = np.maximum(size / limit - 1, 0)
    if outside.size:
        trust = band.trust / (1 + 10 * burst) ** 2
        filters, level = _set_brain_aside(band, filters, outside.T @ sphere, trust)

    quiet, axes = np.linalg.eigh(filters @ band.quiet @ filters.T)
    filters, patterns = axes.T @ filters, patterns @ axes
    tail = np.diag(covariance(mix(filters, band.fitted), band.in_quiet))
    brain = np.maximum(np.minimum(quiet, _LEVEL_CAP), quiet - _TAIL_VARIATION * tail)
    spread = np.sqrt(np.maximum(brain, 1e-3))
    filters, patterns = filters / spread[:, None], patterns * spread

    sources = mix(filters, band.residual)
    all_axes, excesses = [], []
    for phase in band.phases:
        weights = phase * band.calm
        variance, axes = np.linalg.eigh(covariance(sources, weights))
        ratio = len(sources) / (band.count(weights.sum()) + 1e-3)
        chance = np.sqrt(marchenko_pastur_edge(ratio))
        all_axes.append(axes[:, variance > chance])
        excesses.append(variance[variance > chance] / chance - 1)
    level = level + limit * burst**2
    return CycleFilter(filters, patterns, all_axes, excesses, band.phases, level)


def _split_space(band: CycleBand, sphere: np.ndarray) -> list[np.ndarray]:
    """Give orthonormal bases of the artifact's patterns and of the rest."""
    ratio = len(sphere) / band.n_quiet
    quiet = (sphere @ band.quiet @ sphere + ratio * np.eye(len(sphere))) / (1 + ratio)
    excess, axes = linalg.eigh(sphere @ (band.total + band.locked) @ sphere, quiet)
    found = excess > 0.1 + marchenko_pastur_edge(ratio)
    basis = np.linalg.qr(quiet @ axes[:, found], mode="complete")[0]
    return np.split(basis, [found.sum()], axis=1)


def _set_brain_aside(
    band: CycleBand, filters: np.ndarray, others: np.ndarray, trust: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take from ``filters`` what the artifact-free directions ``others`` predict.

    Blinks and spikes are left in here, so that the filters learn to let them be.
    Also gives the level of those directions over time.
    """
    both = np.r_[filters, others]
    rank = len(filters)
    overall = others @ covariance(band.residual, band.usable) @ others.T
    strengths, axes = np.linalg.eigh(overall)
    strengths = np.maximum(strengths, 1e-6)
    both[rank:] = (axes / np.sqrt(strengths)).T @ others
    signals = mix(both, band.residual)
    joint = covariance(signals, trust)
    variances, turn = np.linalg.eigh(joint[:rank, :rank])
    gram, cross = joint[rank:, rank:], turn.T @ joint[:rank, rank:]

    # Ridge regression. A source leaks into a pattern in proportion to its strength.
    prior = np.sqrt((strengths + 0.5) / len(both))
    values, vectors = np.linalg.eigh(gram * np.outer(prior, prior))
    values = np.maximum(values, 1e-12)
    projected = (cross * prior) @ vectors
    unexplained = variances - 0.5 * (projected**2 / values).sum(axis=1)
    count = band.band.freedom * trust.sum() ** 2 / (trust @ trust)
    slopes = (projected / (values + unexplained[:, None] / count)) @ vectors.T * prior
    level = band.smooth(power(signals[rank:]).mean(axis=0), 0.2)
    doubt = 4 / len(others)
    level = np.maximum((level + doubt) / (1 + doubt) / 1.3, 1)
    return filters - turn @ slopes @ both[rank:], level


def shrink_waveform(
    fitted: np.ndarray, usable: np.ndarray, noise: np.ndarray, freedom: float
) -> np.ndarray:
    """Take from a fitted waveform the brain signal that averaging left in it.

    ``noise`` is that signal's covariance, and ``freedom`` the number of independent
    values in one channel's waveform. This is Gavish and Donoho's shrinkage of
    singular values.
    """
    sphere, back = roots(noise)
    strengths, axes = np.linalg.eigh(sphere @ covariance(fitted, usable) @ sphere)
    ratio = len(noise) / max(freedom, 1.0)
    real = strengths > marchenko_pastur_edge(ratio)
    strengths, axes = strengths[real], axes[:, real]
    gains = np.sqrt((strengths - ratio - 1) ** 2 - 4 * ratio) / strengths
    return mix(back @ axes * gains, mix(axes.T @ sphere, fitted))
