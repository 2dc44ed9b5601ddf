"""Blinks and glances: slow bursts above the eyes, removed only while they last."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d
from scipy.signal import butter, sosfiltfilt
from scipy.stats import median_abs_deviation

from ..numerics.filters import band_pass

_BAND = (0.5, 10.0)  # where the eyes stand out most
_HIGHEST = 15.0  # Hz; a blink has little above this
_EVENT = 5.0  # robust standard deviations
_MARGIN = 0.25  # seconds added on each side of an event
_BASELINE = 4.0  # seconds; a gaze held for over half of this counts as drift
_STANDS_OUT = 4.0  # variance in events over variance elsewhere
_MOST_SOURCES = 3  # lids, and gaze up and sideways
_LOADING = 1e-4


def fit_eyes(
    segments: Sequence[np.ndarray], sfreq: float, frontal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the filters and the patterns of the eyes; none if no event stands out.

    The filters' outputs are in robust standard deviations.
    """
    slow = np.hstack([band_pass(x, sfreq, *_BAND, pad="odd") for x in segments])
    spread = median_abs_deviation(slow[frontal], axis=1, scale="normal")
    events = _widened((np.abs(slow[frontal].T) > _EVENT * spread).any(axis=1), sfreq)
    if not events.any() or events.all():
        return np.zeros((0, len(slow))), np.zeros((len(slow), 0))
    during, rest = (x @ x.T / x.shape[1] for x in (slow[:, events], slow[:, ~events]))
    rest += _LOADING * np.diag(np.diag(rest))
    values, filters = eigh(during, rest)
    patterns = rest @ filters
    ocular = (values > _STANDS_OUT) & frontal[np.abs(patterns).argmax(axis=0)]
    kept = np.flatnonzero(ocular)[::-1][:_MOST_SOURCES]
    filters, patterns = filters[:, kept].T, patterns[:, kept] * (1 - 1 / values[kept])
    if not len(kept):
        return filters, patterns
    swings = np.hstack([_swings(filters @ segment, sfreq) for segment in segments])
    spread = median_abs_deviation(swings, axis=1, scale="normal") + np.finfo(float).eps
    return filters / spread[:, None], patterns * spread


def estimate_eyes(sources: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Flag the samples in events, and give the filters' outputs there."""
    swings = _swings(sources, sfreq)
    events = _widened(np.abs(swings) > _EVENT, sfreq)
    fade = uniform_filter1d(events.astype(float), round(_MARGIN * sfreq) | 1)
    during = np.count_nonzero(events, axis=0) > 0
    return during, (swings * events * np.clip(2 * fade - 1, 0, 1))[:, during]


def _swings(sources: np.ndarray, sfreq: float) -> np.ndarray:
    sos = butter(4, _HIGHEST, fs=sfreq, output="sos")
    length = sources.shape[1]
    smooth = sosfiltfilt(sos, sources, padlen=min(length - 1, round(sfreq / 4)))
    size = min(round(_BASELINE * sfreq), length) | 1
    return smooth - np.array([median_filter(trace, size) for trace in smooth])


def _widened(flags: np.ndarray, sfreq: float) -> np.ndarray:
    return maximum_filter1d(flags, 2 * round(_MARGIN * sfreq) + 1)
