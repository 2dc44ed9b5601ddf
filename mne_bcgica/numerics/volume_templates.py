"""The gradient artifact as a few periodic waveforms with a course over volumes.

Plain averaging puts one part in N of everything else into the template. Here each
harmonic of each waveform is kept only as far as it stands out from that noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import fftconvolve

from .volume_frames import Frames, Harmonics

_N_FEATURES = 24  # bins of each channel that its changes are read from
_MOST_COURSES = 12
_ALIAS_ORDERS = 2
_ALONE = 5.0  # power over noise at which a harmonic counts with no other evidence
_HEADROOM = 10.0  # how far a change may exceed its usual share of the artifact
_TINY = 1e-300


@dataclass
class Template:
    """The fitted artifact of some channels over the volumes of ``frames``."""

    frames: Frames
    courses: np.ndarray  # (volumes, waveforms); the first is constant
    series: np.ndarray  # (channels, waveforms, harmonics)
    exact: Harmonics
    rounded: Harmonics

    def artifact(self, channel: int, n_times: int) -> np.ndarray:
        """Give one channel's artifact."""
        series = self.series[channel]
        used = np.r_[True, series[1:].any(axis=1)]
        waves = np.vstack(
            [
                self.exact.synthesise(series[:1]),
                self.rounded.synthesise(series[used][1:]),
            ]
        )
        return self.frames.spread(waves, self.courses[:, used], n_times)


def fit_template(data: list[np.ndarray], frames: Frames, good: np.ndarray) -> Template:
    """Fit the artifact in ``data``, one array a channel, on the ``good`` volumes."""
    exact = Harmonics(frames, frames.period)
    # Changes are small, so a period that is half a sample out serves for them.
    rounded = Harmonics(frames, np.floor(frames.period + 0.5))
    surveys = [_survey(frames, row, good, exact.count) for row in data]
    spread, jitter, features = zip(*surveys, strict=True)
    courses, n_known = _courses(np.hstack(features), frames.delays, good)

    weights = (courses * good[:, None]).T
    series = np.empty((len(data), len(weights), exact.count), complex)
    for row, out in zip(data, series, strict=True):
        waves = frames.combine(row, weights)
        out[:1], out[1:] = exact.analyse(waves[:1]), rounded.analyse(waves[1:])
    series[..., 0] = 0  # an induced voltage has no mean

    series[:, 0] *= _gains(_power(series[:, 0]), np.array(spread))
    mean = _power(series[:, 0])
    noise, envelope = np.array(jitter), _envelope(mean)
    for index in range(1, len(weights)):
        power = _power(series[:, index])
        gains = _gains(power, noise)
        if index >= n_known:
            gains = np.minimum(gains, _plausible(power, noise, mean, envelope))
        series[:, index] *= gains
    return Template(frames, courses, series, exact, rounded)


def _power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def _column_power(values: np.ndarray) -> np.ndarray:
    flat = values.view(float)
    return np.einsum("vf,vf->f", flat, flat).reshape(-1, 2).sum(axis=1)


def _survey(
    frames: Frames, signal: np.ndarray, good: np.ndarray, n_harmonics: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give one channel's noise at each harmonic, and the bins that show its artifact.

    The noise comes twice: as the spread about the mean, and as the jitter from one
    volume to the next, which slow changes do not inflate.
    """
    spectra = frames.spectra(signal)
    fitted = spectra if good.all() else spectra[good]
    count = len(fitted)
    mean = fitted.mean(axis=0)
    height = _power(mean)
    floor = 1e-13 * height.max() + _TINY
    total = _column_power(fitted)
    flat = fitted.view(float)
    lagged = np.einsum("vf,vf->f", flat[1:], flat[:-1]).reshape(-1, 2).sum(axis=1)
    ends = _power(fitted[0]) + _power(fitted[-1])
    spread = np.maximum(total - count * height, floor) / (count - 1)
    jitter = np.maximum(total - lagged - ends / 2, floor) / (count - 1)

    around = np.exp(uniform_filter1d(np.log(jitter), 41))
    bins = np.argsort(height / around)[-_N_FEATURES:]
    bins = bins[height[bins] > 4 * jitter[bins]]
    features = (spectra[:, bins] - mean[bins]) / np.sqrt(jitter[bins])

    places = np.arange(n_harmonics) * frames.n_fft / frames.period
    width = 2 * max(1, round(12 / count)) + 1  # for some tens of degrees of freedom
    spread, jitter = (
        np.interp(places, np.arange(len(noise)), _smooth(noise, width))
        for noise in (spread, jitter)
    )
    return spread, jitter, np.hstack([features.real, features.imag])


def _smooth(power: np.ndarray, width: int) -> np.ndarray:
    # A running sum would lose small values after large ones.
    return np.convolve(
        np.pad(power, width // 2, "edge"), np.ones(width) / width, "valid"
    )


def _courses(
    features: np.ndarray, delays: np.ndarray, good: np.ndarray
) -> tuple[np.ndarray, int]:
    """Give courses, orthonormal on the good volumes, and how many are known a priori.

    Known are the constant and, if volumes fall between samples, the turning of
    aliased lines. The others are the principal components of the features.
    """
    count = int(good.sum())
    known = np.ones((len(good), 1)) / np.sqrt(count)
    for order in range(1, min(_ALIAS_ORDERS, count // 6) + 1):
        turns = 2 * np.pi * order * delays
        for course in (np.sin(turns), np.cos(turns)):
            course = course - known @ (known[good].T @ course[good])
            if course[good].std() > 1e-3:
                known = np.c_[known, course / np.linalg.norm(course[good])]
    n_known = known.shape[1]
    most = min(_MOST_COURSES, (count - n_known) // 2, features.shape[1] // 2)
    if not most:
        return known, n_known

    features = features - known @ (known[good].T @ features[good])
    n_values = min(count - n_known, features.shape[1])
    for _ in range(3):  # as in factor analysis, reweigh by what is left unexplained
        values, vectors = np.linalg.eigh(features[good] @ features[good].T)
        values, vectors = values[::-1][:n_values], vectors[:, ::-1]
        aspect = np.sqrt(n_values / max(count - n_known, features.shape[1]))
        edge = 1.5 * (1 + aspect) ** 2 * np.median(values[n_values // 4 :])
        rank = min(most, int((values > max(edge, 1e-9 * values[0])).sum()))
        loadings = vectors[:, :rank].T @ features[good]
        found = features @ loadings.T / values[:rank]
        left = (features - found @ loadings)[good].std(axis=0)
        features = features / (left + 1e-2 * features[good].std(axis=0) + _TINY)
    found = np.clip(found, found[good].min(axis=0), found[good].max(axis=0))
    return np.c_[known, found], n_known


def _gains(power: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Give the share of each coefficient (channels, harmonics) that is artifact.

    All channels have their artifact at the same harmonics, so they vote on each. A
    coefficient that stands far out on its own needs no vote.
    """
    ratio = power / noise
    # Neighbouring channels share their noise, so they count for fewer votes.
    doubt = 1 + (_ALONE - 1) / np.sqrt(min(len(power), 25))
    vote = np.minimum(ratio, 100).mean(axis=0)
    evidence = np.maximum(
        ratio / _ALONE,
        np.sqrt(vote / doubt * np.maximum(ratio, 1) / 2) * (vote > doubt),
    )
    return 1 - 1 / np.maximum(evidence, 1) ** 2


def _envelope(mean: np.ndarray) -> np.ndarray:
    """Give the spectrum that a change of the artifact within a volume can have."""
    shape = mean / (mean.sum(axis=1, keepdims=True) + _TINY)
    shape = shape + shape.mean(axis=0)  # a turned lead picks up the other axes
    apart = np.arange(1 - mean.shape[1], mean.shape[1])
    skirts = np.where(apart, 0.25 / np.maximum(apart**2, 1), 1.0)
    return np.maximum(fftconvolve(shape, skirts[None], "same", axes=1), 0)


def _plausible(
    power: np.ndarray, noise: np.ndarray, mean: np.ndarray, envelope: np.ndarray
) -> np.ndarray:
    """Give the largest gains that a change of the artifact could call for.

    This keeps a blink or a spike in the data when the head moves in the same volume.
    """
    weight = envelope / noise * (mean > noise)
    weight = np.minimum(weight, np.sort(weight, axis=1)[:, [-min(10, mean.shape[1])]])
    size = (weight * power / noise).sum(axis=1) / (
        (weight * envelope / noise).sum(axis=1) + _TINY
    )
    most = _HEADROOM * size[:, None] * envelope
    return most / (most + noise)
