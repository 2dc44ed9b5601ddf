"""A Wiener filter for each frequency band and phase of the cardiac cycle.

This is step 4 of docs/methods/pulse/cleaner.md. What the mean beat leaves of the
artifact lives in a few spatial patterns and comes and goes with the cycle, while the
brain takes no notice of the cycle.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from ...numerics.whitening import marchenko_pastur_edge
from .bands import Band, covariance, mix, power, roots
from .regression import AFTER, TAIL, cycle_lags

# Tuned on scenes/pulse_raw.fif.gz and mb.simulation, whose artifacts are modelled.
_PHASE_STEP = 0.08  # s, with 30 beats or more; fewer need wider phases
_QUIET_SHARE = 0.25  # of the cycle
_LEADING = 6  # patterns of the mean beat, in which the quiet phases are sought
_BURST = 0.3  # s over which power is averaged to see a burst
_OUTLIER = 2.0  # times the upper quartile of that power, from where it weighs less
_MOVEMENT = 4.0  # times its upper decile in the patterns: no beat varies so much
_MOVEMENT_PENALTY = 10.0  # how steeply a movement loses its weight in step 4d
_FARTHEST = (0.45, 0.8)  # s before and after a beat; beyond them phases are alike
_LEAST_EXCESS = 0.1  # over the Marchenko-Pastur edge, for a pattern to be artifact
_LEVEL_CAP = 1.2  # the brain's level in a pattern, over that of the reference
_TAIL_VARIATION = 3.0  # the most that a quiet phase varies, over the mean beat's power
_ORDINARY_LEVEL = 1.3  # the brain's power swings this far above its mean with no burst
_LEVEL_WINDOW = 0.2  # s over which that power is followed; about a blink's length
_LEVEL_PRIOR = 4  # directions at the usual level, which steady the mean of a few
_TAPER_GAIN = 1.3  # triangular weights hold more independent values than their sum


class CycleBand:
    """Step 4a: one band of the residual and the fitted beats, and its quiet phases."""

    def __init__(
        self,
        band: Band,
        residual: np.ndarray,
        fitted: np.ndarray,
        good: np.ndarray,
        outlier_weights: np.ndarray,
        beats: np.ndarray,
        sfreq: float,
    ) -> None:
        self.band, self.residual, self.fitted = band, residual, fitted
        self.good, weights = band.sample(good), band.sample(outlier_weights)
        self.phases = _phase_weights(band.times, beats, sfreq)
        # Rare large events are the brain's or the body's, never the heart's.
        size = self.running_power(roots(covariance(residual, weights))[0], _BURST)
        limit = _OUTLIER * np.percentile(size[self.good > 0], 75) + 1e-200
        self.outlier_weights = weights = weights / np.maximum(size / limit, 1) ** 2
        self.total = covariance(residual, weights)
        self.locked = covariance(fitted, self.good)

        sphere = roots(self.total)[0]
        leading = np.linalg.eigh(sphere @ self.locked @ sphere)[1][:, -_LEADING:]
        probe = mix(leading.T @ sphere, residual)
        by_phase = [covariance(probe, phase * weights) for phase in self.phases]
        log_power = np.linalg.slogdet(by_phase + 1e-6 * np.eye(len(probe)))[1]
        log_power, amounts = log_power / len(probe), self.phases @ weights
        # A phase with too few values for a covariance only seems quiet.
        log_power[self.count(amounts) < 4 * len(probe)] = log_power.max()
        order = np.argsort(log_power)
        last = np.searchsorted(np.cumsum(amounts[order]), _QUIET_SHARE * amounts.sum())
        self.quiet_weights = self.phases[order[: last + 1]].sum(axis=0) * weights
        self.quiet = covariance(residual, self.quiet_weights)
        self.n_quiet = max(float(self.count(self.quiet_weights.sum())), 1.0)
        self.precision = np.exp(log_power.min() - log_power) @ self.phases * self.good

    def count(self, weight: np.ndarray) -> np.ndarray:
        """Give the number of independent values behind a sum of phase weights."""
        return _TAPER_GAIN * self.band.freedom * weight

    def running_power(self, filters: np.ndarray, seconds: float) -> np.ndarray:
        """Give the running mean of the residual's power, summed over ``filters``."""
        size = power(mix(filters, self.residual)).sum(axis=0).astype(float)
        width = 1 + 2 * round(seconds * self.band.rate / 2)
        return ndimage.uniform_filter1d(size, width)


def _phase_weights(times: np.ndarray, beats: np.ndarray, sfreq: float) -> np.ndarray:
    """Give (phases, times) triangles that add up to one wherever a beat is near."""
    lags = cycle_lags(times, beats) / sfreq
    period = np.percentile(np.diff(beats), 60) / sfreq
    first = -min((1 - TAIL) * period, _FARTHEST[0])
    last = min(TAIL * period, _FARTHEST[1])
    step = _PHASE_STEP * max(1.0, np.sqrt(30 / len(beats)))
    count = max(3, round((last - first) / step) + 1)
    phase = np.clip((lags - first) / (last - first), 0, 1) * (count - 1)
    hats = np.maximum(1 - np.abs(phase - np.arange(count)[:, None]), 0)
    return hats * (np.abs(lags) < 1.5 * AFTER)


def brain_references(bands: list[CycleBand]) -> list[np.ndarray]:
    """Step 4b: give each band the brain's covariance as all bands together see it.

    Precisions are averaged, not covariances, so a pattern that the artifact inflates
    in some bands keeps about the level that it has in the others.
    """
    counts, size = np.array([band.n_quiet for band in bands]), len(bands[0].quiet)
    shrinkage = (size / (size + counts))[:, None, None]
    quiet, total = np.swapaxes([(band.quiet, band.total) for band in bands], 0, 1)
    shrunk = (1 - shrinkage) * quiet + shrinkage * total
    shape = np.average([c / np.trace(c) for c in shrunk], axis=0, weights=counts)
    for _ in range(2):
        sphere, back = roots(shape)
        sphered = sphere @ shrunk @ sphere
        scales = np.median(np.linalg.eigvalsh(sphered), axis=1)[:, None, None]
        precisions = np.linalg.inv(sphered / scales + 1e-6 * np.eye(size))
        shape = back @ np.linalg.inv(np.average(precisions, 0, counts)) @ back
    return list(scales * shape)


@dataclass
class CycleFilter:
    """The Wiener estimate of one band's variation, on the principal axes of V."""

    filters: np.ndarray  # (patterns, channels); the brain has unit variance in each
    patterns: np.ndarray  # (channels, patterns)
    # For each phase: its weights over time, V's axes, and its variance along each.
    phases: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
    brain_level: np.ndarray  # sigma squared over time; more than one during bursts

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        """Give the artifact in a band's signal."""
        sources = mix(self.filters, signal)
        artifact = np.zeros_like(sources)
        for weights, axes, excess in self.phases:
            now = np.flatnonzero(weights)
            gains = weights[now] / (1 + self.brain_level[now] / excess[:, None])
            along = mix(axes.T, sources.take(now, axis=1))
            artifact[:, now] += mix(axes, gains.astype(along.real.dtype) * along)
        return mix(self.patterns, artifact)


def fit_cycle_filter(band: CycleBand, reference: np.ndarray) -> CycleFilter:
    """Fit one band (steps 4c to 4e), given its entry from :func:`brain_references`."""
    sphere, back = roots(reference)
    inside, outside = _split_space(band, sphere)
    filters, patterns = inside.T @ sphere, back @ inside
    level = np.ones(len(band.good))
    if not len(filters):
        return CycleFilter(filters, patterns, [], level)

    # Far more than a whole beat in these patterns is a movement: it stays.
    size = band.running_power(filters, _BURST)
    beat = np.percentile(power(mix(filters, band.fitted)).sum(axis=0), 95)
    limit = np.maximum(beat, _MOVEMENT * np.percentile(size[band.good > 0], 90))
    burst = np.maximum(size / limit - 1, 0)
    if outside.size:
        weights = band.precision / (1 + _MOVEMENT_PENALTY * burst) ** 2
        filters, level = _regress_out_brain(band, filters, outside.T @ sphere, weights)

    # Step 4e: scale B to one, and take as V what each phase has beyond it.
    quiet, axes = np.linalg.eigh(filters @ band.quiet @ filters.T)
    filters, patterns = axes.T @ filters, patterns @ axes
    tail = np.diag(covariance(mix(filters, band.fitted), band.quiet_weights))
    brain = np.maximum(np.minimum(quiet, _LEVEL_CAP), quiet - _TAIL_VARIATION * tail)
    spread = np.sqrt(np.maximum(brain, 1e-3))
    filters, patterns = filters / spread[:, None], patterns * spread
    sources, phases = mix(filters, band.residual), []
    for phase in band.phases:
        weights = phase * band.outlier_weights
        variance, axes = np.linalg.eigh(covariance(sources, weights))
        ratio = len(sources) / (band.count(weights.sum()) + 1e-3)
        excess = variance / np.sqrt(marchenko_pastur_edge(ratio)) - 1
        phases.append((phase, axes[:, excess > 0], excess[excess > 0]))
    return CycleFilter(filters, patterns, phases, level + limit * burst**2)


def _split_space(band: CycleBand, sphere: np.ndarray) -> list[np.ndarray]:
    """Step 4c: give orthonormal bases of the artifact's patterns and of the rest."""
    ratio = len(sphere) / band.n_quiet
    quiet = (sphere @ band.quiet @ sphere + ratio * np.eye(len(sphere))) / (1 + ratio)
    excess, axes = linalg.eigh(sphere @ (band.total + band.locked) @ sphere, quiet)
    found = excess > _LEAST_EXCESS + marchenko_pastur_edge(ratio)
    basis = np.linalg.qr(quiet @ axes[:, found], mode="complete")[0]
    return np.split(basis, [found.sum()], axis=1)


def _regress_out_brain(
    band: CycleBand, filters: np.ndarray, others: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Step 4d: take from ``filters`` what the artifact-free ``others`` predict.

    Blinks and spikes are left in here, so that the filters learn to let them be.
    Also gives the level of those directions over time.
    """
    rank, overall = len(filters), covariance(band.residual, band.good)
    strengths, axes = np.linalg.eigh(others @ overall @ others.T)
    strengths = np.maximum(strengths, 1e-6)
    others = (axes / np.sqrt(strengths)).T @ others
    rows = np.r_[filters, others]
    joint = rows @ covariance(band.residual, weights) @ rows.T
    variances, turn = np.linalg.eigh(joint[:rank, :rank])
    gram, cross = joint[rank:, rank:], turn.T @ joint[:rank, rank:]

    # Ridge regression. A source leaks into a pattern in proportion to its strength.
    prior = np.sqrt((strengths + 0.5) / len(joint))
    values, vectors = np.linalg.eigh(gram * np.outer(prior, prior))
    values, projected = np.maximum(values, 1e-12), (cross * prior) @ vectors
    # Only half of the fit is counted, since with many regressors it flatters itself.
    unexplained = variances - 0.5 * (projected**2 / values).sum(axis=1)
    count = band.band.freedom * weights.sum() ** 2 / (weights @ weights)
    slopes = (projected / (values + unexplained[:, None] / count)) @ vectors.T * prior
    level = band.running_power(others, _LEVEL_WINDOW) + _LEVEL_PRIOR
    level /= len(others) + _LEVEL_PRIOR
    return filters - turn @ slopes @ others, np.maximum(level / _ORDINARY_LEVEL, 1)


def shrink_waveform(
    fitted: np.ndarray, weights: np.ndarray, noise: np.ndarray, freedom: float
) -> np.ndarray:
    """Step 2: shrink a waveform's singular values, as Gavish and Donoho do.

    ``noise`` is the covariance of the brain signal that averaging left in it, and
    ``freedom`` the number of independent values in one channel's waveform.
    """
    sphere, back = roots(noise)
    strengths, axes = np.linalg.eigh(sphere @ covariance(fitted, weights) @ sphere)
    ratio = len(noise) / max(freedom, 1.0)
    real = strengths > marchenko_pastur_edge(ratio)
    strengths, axes = strengths[real], axes[:, real]
    gains = np.sqrt((strengths - ratio - 1) ** 2 - 4 * ratio) / strengths
    return mix(back @ axes * gains, mix(axes.T @ sphere, fitted))
