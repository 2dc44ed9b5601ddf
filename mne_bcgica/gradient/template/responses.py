"""Step 11: steady responses of the brain that repeat with the volumes.

Flicker at a multiple of 1/TR is in the mean of the volumes, just as the artifact is.
But it is a lone line, with a map of its own, where the artifact's lines come in
combs at the slice rate and share the few maps of the gradient coils.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter
from scipy.signal import find_peaks, periodogram

from .. import tuned
from ..volumes.period import SLICE_PERIODS
from ..volumes.periodicity import FINE
from .segments import power_of

_POWERS = np.r_[0, np.geomspace(0.1, 1e7, 81)]  # of a response over the noise, tried
_NEARBY = 6  # harmonics to each side, which show what artifact to expect
_ECHOES = np.arange(1, 7)  # slice harmonics at which a line of the artifact recurs


@dataclass
class Lines:
    """What became of the lines of one block's mean. Frequencies are in Hz."""

    freqs: np.ndarray
    removed: np.ndarray  # the amplitude at each, as the RMS over channels
    kept: list[float] = field(default_factory=list)
    lost: list[float] = field(default_factory=list)  # wholly, or for a good part


def spare_responses(
    measured: np.ndarray, fitted: np.ndarray, noise: np.ndarray, freqs: np.ndarray
) -> Lines:
    """Take steady responses out of ``fitted``, the artifact's part of ``measured``.

    Both are the mean's complex amplitudes in volts, as (channels, harmonics), and
    ``noise`` is their variance.
    """
    lines = Lines(freqs, np.zeros(len(freqs)))
    if not fitted.any():
        return lines
    artifact, power = fitted.astype(complex), power_of(fitted).mean(axis=0, dtype=float)
    n_slices = _slice_rate(power, freqs[1])
    on_slices = _slice_harmonics(len(freqs), n_slices)
    echoed = _echoed(power_of(measured).mean(axis=0), n_slices)
    low, high = tuned.RESPONSE_BAND
    for h in np.flatnonzero((freqs > low) & (freqs < high) & (power > 0)):
        line, scale = measured[:, h].astype(complex), np.sqrt(noise[:, h])
        if on_slices[h]:
            if _has_own_map(
                artifact[:, on_slices & (freqs > freqs[h] + 1)], line, scale
            ):
                lines.lost.append(freqs[h])
        elif not echoed[h]:
            expected = _expected(artifact, power, h, on_slices) / scale[:, None]
            part, snr, loss = _split(line / scale, expected)
            size = np.sqrt(power_of(line - part * scale).mean())
            if snr and size < tuned.LARGEST_RESPONSE:
                fitted[:, h] = part * scale
                if snr > tuned.CLEAR_RESPONSE and freqs[h] > tuned.ABOVE_PULSE:
                    (lines.lost if loss > tuned.MOST_LOSS else lines.kept).append(
                        freqs[h]
                    )
    lines.removed = np.sqrt(power_of(fitted).mean(axis=0))
    return lines


def _slice_rate(power: np.ndarray, volume_rate: float) -> float:
    """Give the slice rate in harmonics, or infinity if the mean shows no slices."""
    repeats = fft.irfft(power, 2 * FINE**2 * len(power))  # over one volume
    seconds = np.arange(len(repeats)) / len(repeats) / volume_rate
    peaks = find_peaks(repeats[: len(repeats) // 2] / repeats[0], 0.5)[0]
    peaks = peaks[
        (seconds[peaks] > SLICE_PERIODS[0]) & (seconds[peaks] < SLICE_PERIODS[1])
    ]
    if not len(peaks):
        return np.inf
    mismatch, (factor, allowance) = 1 - repeats[peaks] / repeats[0], tuned.LAG_MISMATCH
    return len(repeats) / peaks[mismatch < factor * mismatch.min() + allowance][0]


def _slice_harmonics(count: int, n_slices: float) -> np.ndarray:
    """Flag the harmonics that a multiple of the slice rate falls on, or between."""
    if not np.isfinite(n_slices):
        return np.zeros(count, bool)
    harmonics = np.arange(count)
    if abs(n_slices - round(n_slices)) < tuned.WHOLE_SLICES:
        return harmonics % round(n_slices) == 0
    return np.abs(harmonics - n_slices * np.round(harmonics / n_slices)) < 1.5


def _echoed(power: np.ndarray, n_slices: float) -> np.ndarray:
    """Flag the harmonics that stand out again at steps of the slice rate.

    What sets one slice off from the next does so alike around every slice harmonic.
    """
    if not np.isfinite(n_slices):
        return np.zeros(len(power), bool)
    height = power / (median_filter(power, 2 * _NEARBY + 1) + np.finfo("f4").tiny)
    places = np.arange(len(power))[:, None] + n_slices * _ECHOES
    echoes = height.take(np.round(places).astype(int), mode="clip")
    return np.median(echoes, axis=1) > tuned.ECHO


def _expected(
    artifact: np.ndarray, power: np.ndarray, h: int, on_slices: np.ndarray
) -> np.ndarray:
    """Give a square root of the covariance that the artifact should have at ``h``."""
    near = np.r_[max(h - _NEARBY, 1) : h, h + 1 : min(h + _NEARBY + 1, len(power))]
    near = near[~on_slices[near]]
    if not len(near):
        return artifact[:, [h]].real
    # The cap keeps a second response from passing for artifact.
    level = np.quantile(power[near], 0.75)
    maps = artifact[:, near] * np.sqrt(level / np.maximum(power[near], level + 1e-300))
    # On the skirt of a slice harmonic, the level is that between its two neighbours.
    skirt = np.sqrt(power[h - 1] * power[min(h + 1, len(power) - 1)])
    maps *= np.sqrt(max(level, skirt) / (power_of(maps).mean() + 1e-300) / len(near))
    return np.c_[maps.real, maps.imag]


def _split(line: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Equation 4: give a line's artifact, and the power and loss of its response.

    All are in units of the noise. The power is that of greatest likelihood, or 0 if
    artifact and noise explain the line nearly as well.
    """
    values, maps = np.linalg.eigh(expected @ expected.T)
    values, along = np.maximum(values, 0), maps.T @ line
    variances = tuned.ARTIFACT_MARGIN * values + 1 + _POWERS[:, None]
    likelihood = -(power_of(along) / variances + np.log(variances)).sum(axis=1)
    best = likelihood.argmax()
    gains = values / (values + 1 + _POWERS[best])
    found = likelihood[best] - likelihood[0] > tuned.RESPONSE_EVIDENCE
    # The brain's maps are smooth, as the coils' are, so it may lose more than chance.
    loss = max(
        gains.mean(),
        gains @ power_of(along) / (power_of(along).sum() + len(line) * values.mean()),
    )
    return maps @ (gains * along), found * _POWERS[best], loss


def _has_own_map(others: np.ndarray, line: np.ndarray, scale: np.ndarray) -> bool:
    """Tell whether a slice harmonic holds a map that the higher ones lack."""
    others = others[:, power_of(others).any(axis=0)][:, : 2 * _NEARBY]
    if others.shape[1] < _NEARBY or len(line) < 2 * tuned.COIL_MAPS:
        return False
    both = np.c_[line, others] / np.linalg.norm(np.c_[line, others], axis=0)
    stray = []
    for number, column in enumerate(both.T):  # each against the rest of the higher
        rest = np.delete(both, [0, number], axis=1)
        maps = np.linalg.svd(np.c_[rest.real, rest.imag])[0][:, tuned.COIL_MAPS :]
        stray.append(power_of(maps.T @ column).sum())
    own = stray[0] * power_of(line).mean()
    return bool(
        stray[0] > tuned.OWN_MAP * np.median(stray[1:])
        and tuned.CLEAR_RESPONSE * np.mean(scale**2) < own < tuned.LARGEST_RESPONSE**2
    )


def unscanned_lines(data: np.ndarray, sfreq: float, lines: Lines) -> list[float]:
    """Give the frequencies that were removed, yet go on in unscanned ``data``."""
    seconds = data.shape[1] / sfreq
    freqs, power = periodogram(
        data, sfreq, "hann", 4 * data.shape[1], "linear", scaling="spectrum"
    )
    found = []
    low, high = tuned.ABOVE_PULSE, tuned.RESPONSE_BAND[1]
    for freq, removed in zip(lines.freqs, lines.removed, strict=True):
        if not low < freq < min(high, 0.45 * sfreq) or not removed:
            continue
        apart = np.abs(freqs - freq)
        lobe = 2 / seconds  # Hz, of a Hann window
        beside = power[:, (apart > lobe) & (apart < lobe + tuned.FLANKS)]
        floor = beside.mean(axis=1, keepdims=True) + 1e-300
        own = power[:, apart.argmin(), None]
        # Against the tallest peak beside it, so that the heart's comb does not count.
        height = (own / floor).mean() / ((beside / floor).mean(axis=0).max() + 1e-300)
        if height > tuned.LONE_LINE and removed > tuned.MOST_LOSS * np.sqrt(
            2 * own.mean()
        ):
            found.append(freq)
    return found
