"""The gradient artifact as a few periodic waveforms with a course over volumes.

Plain averaging puts one part in N of everything else into the template. Here each
harmonic of each waveform is kept only as far as it stands out from that noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d, uniform_filter1d

from .segments import Bins, Frames, Harmonics

_N_FEATURES = 24  # bins of each channel that its changes are read from
_MOST_COURSES = 12
_ALIAS_ORDERS = 2
_ALIAS_SWING = 0.15  # less turning than this is left to the principal components
_ALONE = 8.0  # power over noise at which a harmonic counts with no other evidence
_SECONDED = 2.0  # the same where the other channels or harmonics have artifact too
_NEIGHBOURS = 15  # harmonics that tell whether the artifact is broad here
_STRONG = 10.0  # power over noise, in a single volume, at which changes can be seen
_SKIRTS = (5, 21, 85)  # widths of boxes that add up to a fall with distance squared
_SLOW = (1.5, 5.0)  # Hz; the artifact in this band bounds the artifact below it
_HEADROOM = 10.0  # how far a change may exceed what the strong harmonics imply
_TINY = 1e-300


@dataclass
class _Part:
    """Waveforms that are written in one kind of series."""

    basis: Harmonics | Bins
    columns: slice  # of the courses
    series: np.ndarray  # (channels, waveforms, harmonics)


@dataclass
class Template:
    """The fitted artifact of some channels over the volumes of ``frames``."""

    frames: Frames
    courses: np.ndarray  # (volumes, waveforms)
    parts: list[_Part]

    def artifact(self, channel: int, n_times: int) -> np.ndarray:
        """Give one channel's artifact."""
        waves = np.vstack([p.basis.synthesise(p.series[channel]) for p in self.parts])
        return self.frames.spread(waves, self.courses, n_times)


def fit_template(
    data: list[np.ndarray], frames: Frames, good: np.ndarray, sfreq: float
) -> Template:
    """Fit the artifact in ``data``, one array a channel, on the ``good`` volumes."""
    spectra = [frames.spectra(signal) for signal in data]
    surveyed, features = zip(*(_survey(x, good) for x in spectra), strict=True)
    courses, n_known = _courses(np.hstack(features), frames.delays, good)
    mean, aliases, changes = parts = [
        _Part(
            basis,
            np.s_[a:b],
            np.empty((len(data), b - a, basis.count), spectra[0].dtype),
        )
        for basis, a, b in (
            (Harmonics(frames, frames.period), 0, 1),
            (Bins(frames), 1, n_known),
            # Changes are small, so a period that is half a sample out serves for them.
            (Harmonics(frames, round(frames.period)), n_known, courses.shape[1]),
        )
    ]
    for number in range(len(data)):
        waves = frames.combine(spectra.pop(0), (courses * good[:, None]).T)
        for part in parts:
            part.series[number] = part.basis.analyse(waves[part.columns])

    spread, jitter = _noise(np.array(surveyed), aliases.series, int(good.sum()))
    _shrink(mean, spread, frames, sfreq)
    _shrink(aliases, jitter, frames, sfreq)
    _shrink(changes, jitter, frames, sfreq, _power(mean.series[:, 0]) / good.sum())
    return Template(frames, courses, parts)


def _noise(surveyed: np.ndarray, aliases: np.ndarray, count: int) -> np.ndarray:
    """Give the spread and the jitter of each channel, without the aliased lines."""
    spread, jitter = surveyed.swapaxes(0, 1)
    left = (count - 1) * spread - _power(aliases).sum(axis=1)
    spread = np.maximum(left / (count - 1 - aliases.shape[1]), 1e-4 * spread)
    width = 2 * round(20 / count) + 1  # for some tens of degrees of freedom
    noises = np.array([spread, np.minimum(jitter, 2 * spread)])
    return convolve1d(noises, np.ones(width) / width)


def _shrink(
    part: _Part,
    noise: np.ndarray,
    frames: Frames,
    sfreq: float,
    height: np.ndarray | None = None,
) -> None:
    """Scale each coefficient by its gain; for changes, give the mean's ``height``."""
    cycles = np.arange(part.basis.count) / part.basis.period
    bins = np.fft.rfftfreq(frames.n_fft)
    noise = np.array([np.interp(cycles, bins, row) for row in noise])
    for series in part.series.swapaxes(0, 1):
        power = _power(series)
        gains = _gains(power / noise)
        if height is not None:
            gains = np.minimum(gains, _plausible(power, noise, height))
        series *= _spare_slow(gains, power, cycles * sfreq)


def _power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def _survey(spectra: np.ndarray, good: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give one channel's noise in each bin, and the bins that show its artifact.

    The noise comes twice: as the spread about the mean, and as the jitter from one
    volume to the next, which slow changes do not inflate.
    """
    count = int(good.sum())
    mean = (good / count).astype(spectra.real.dtype) @ spectra.view(spectra.real.dtype)
    mean = mean.view(spectra.dtype)
    height = _power(mean).astype(float)
    rest = spectra[good]
    rest -= mean
    parts = rest.view(rest.real.dtype)
    products = (np.einsum("vf,vf->f", parts[n:], parts[: count - n]) for n in (0, 1))
    total, lagged = (np.add(p[::2], p[1::2], dtype=float) for p in products)
    ends = (_power(rest[0]) + _power(rest[-1])) / 2
    floor = 1e-13 * height.max() + _TINY
    spread = np.maximum(total, floor) / (count - 1)
    jitter = np.maximum(total - lagged - ends, floor) / (count - 1)

    around = np.exp(uniform_filter1d(np.log(jitter), 41))
    most = min(_N_FEATURES, len(height) - 1)
    bins = np.argpartition(around / (height + floor), most)[:most]
    bins = bins[height[bins] > 4 * jitter[bins]]
    features = (spectra[:, bins] - mean[bins]) / np.sqrt(jitter[bins])
    return np.array([spread, jitter]), np.hstack([features.real, features.imag])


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
            if course[good].std() > _ALIAS_SWING:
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


def _gains(ratio: np.ndarray) -> np.ndarray:
    """Give the share of each coefficient that is artifact, from its power over noise.

    The artifact is either in lines, which all channels (rows) have at the same
    harmonics, or broad, as when gradients pause. Each is evidence for the others.
    """
    in_line = np.minimum(ratio, 10 * _ALONE).mean(axis=0) > _ALONE
    needed = np.where(in_line, _SECONDED, _ALONE)
    as_line = 1 - (needed / np.maximum(ratio, needed)) ** 2
    nearby = uniform_filter1d(np.minimum(ratio, 0.75 * _ALONE), _NEIGHBOURS)
    broad = np.clip(2 * (nearby.mean(axis=0) - _SECONDED) + 0.5, 0, 1)
    return np.maximum(as_line, broad * (1 - 2 / np.maximum(nearby + ratio, 2)))


def _spare_slow(gains: np.ndarray, power: np.ndarray, freqs: np.ndarray) -> np.ndarray:
    """Limit the lowest gains, so that slow activity in step with the scanner stays.

    No artifact rises towards zero frequency faster than that of a step, and an
    induced voltage has no mean at all.
    """
    slow = (freqs > 0) & (freqs < _SLOW[0])
    above = (freqs >= _SLOW[0]) & (freqs < _SLOW[1])
    if above.any():
        bound = (gains[:, above] ** 2 * power[:, above] * freqs[above] ** 2).max(axis=1)
        most = 4 * bound[:, None] / (freqs[slow] ** 2 * power[:, slow] + _TINY)
        gains[:, slow] = np.minimum(gains[:, slow], most)
    gains[:, 0] = 0
    return gains


def _plausible(power: np.ndarray, noise: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Give the largest gains that a change of the artifact could call for.

    The change is read at the strong harmonics. Elsewhere it is the same share of
    the artifact's ``height``, or the skirts that a change within a volume gives them.
    This keeps a blink or a spike in the data when the head moves in the same volume.
    """
    strong = height > _STRONG * noise
    strong |= strong.mean(axis=0) > 0.5  # a turned lead picks up the other axes
    seen = (power * strong).astype(float)
    share = seen.sum(axis=1) / ((height * strong).sum(axis=1, dtype=float) + _TINY)
    skirts = sum(uniform_filter1d(seen, width) * 5 / width for width in _SKIRTS)
    most = _HEADROOM * (share[:, None] * height + np.maximum(skirts, 0))
    return most / (most + noise)
