"""Popping electrodes: step 8 of docs/methods/pulse/cleaner.md."""

import numpy as np
from scipy import signal

from .motion import FEWEST_CHANNELS

# Tuned on real EEG with added pops, spikes and blinks.
_EDGE, _RISEN, _LASTS = 0.015, 0.05, 0.12  # s on each side, to measure a step over
_LEAST_Z = 10.0  # standard deviations of what the other channels do not predict
_LEAST_STEP = 90e-6  # V; a smaller pop is not worth the loss of a trial
_OVER_EEG = 7.0  # nor is one within so many times the EEG's median change over _LASTS
_ALONE = 0.8  # share of the sphered step that the one channel explains
_SUDDEN = 0.7  # the edge over the risen step; a blink rises more slowly
_HELD = 0.6  # the lasting step over the risen one; a spike is gone by then
_BEFORE, _AFTER = 0.25, 1.0  # s that are spoilt


def find_pops(
    data: np.ndarray, pulse: np.ndarray, sfreq: float, good: np.ndarray
) -> list[tuple[tuple[float, float], int]]:
    """Give the span in seconds, and the channel, of each sudden step on one channel.

    ``data`` still hold the ``pulse`` artifact, whose removal would spread a pop about.
    """
    if len(data) < FEWEST_CHANNELS:
        return []
    edge, risen, lasts = (max(1, round(t * sfreq)) for t in (_EDGE, _RISEN, _LASTS))
    changes = np.diff(data[:, ::lasts] - pulse[:, ::lasts])
    least = max(_LEAST_STEP, _OVER_EEG * np.median(np.abs(changes)))
    sums = np.cumsum(data, axis=1)

    def steps(width: int, at: slice) -> np.ndarray:
        before, after = (slice(at.start + k, at.stop + k) for k in (-width, width))
        return (sums[:, after] - 2 * sums[:, at] + sums[:, before]) / width

    inner = slice(lasts, data.shape[1] - lasts)
    edges = steps(edge, inner)
    sample = edges[:, good[inner]][:, :: 2 * edge]
    for _ in range(2):  # the second time without the outliers, pops among them
        covariance = sample @ sample.T / sample.shape[1]
        precision = np.linalg.pinv(covariance, 1e-9, hermitian=True)
        size = (precision @ sample * sample).sum(axis=0)
        sample = sample[:, size <= 3 * np.median(size)]
    filters = precision / np.sqrt(np.abs(np.diag(precision)) + 1e-300)[:, None]
    scores = filters @ edges
    heights, pops = np.abs(scores).max(axis=0) * good[inner], []
    for peak in signal.find_peaks(heights, _LEAST_Z, distance=lasts)[0]:
        row = int(np.abs(scores[:, peak]).argmax())
        total = edges[:, peak] @ precision @ edges[:, peak] - np.median(size)
        at, weights = slice(peak + lasts, peak + lasts + 1), filters[row]
        sharp, step, lasting = (
            weights @ steps(width, at)[:, 0] / weights[row]
            for width in (edge, risen, lasts)
        )
        shaped = abs(step) > least and sharp / step > _SUDDEN and lasting / step > _HELD
        if shaped and heights[peak] ** 2 > _ALONE * total:
            time = (peak + lasts) / sfreq
            pops.append(((time - _BEFORE, time + _AFTER), row))
    return pops
