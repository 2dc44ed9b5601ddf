"""Judge and filter components that may carry the pulse artifact."""

import numpy as np
from scipy import ndimage, signal

from .regression import cycle_index, cycling_share, measure_locking

_CUTOFFS = (11.0, 17.0)  # Hz; the range that Nakamura et al. chose from


def locked_shares(
    sources: np.ndarray, sfreq: float, good: np.ndarray, beats: np.ndarray
) -> np.ndarray:
    """Give the share of each source's power that follows the heart.

    Most pulse components have a mean beat. Some hold only what differs between
    beats, and show by their power coming and going with the cycle.
    """
    index = cycle_index(sfreq, good, beats)
    if len(index) < 4:
        return np.zeros(len(sources))
    means = [measure_locking(row[None], sfreq, good, beats).share for row in sources]
    cycling = [cycling_share(row[None], index) for row in sources]
    # What a noisy envelope reaches by chance is taken off.
    return np.clip(np.maximum(means, np.array(cycling) - len(index) ** -0.5), 0, 1)


def choose_cutoff(
    sources: np.ndarray, sfreq: float, good: np.ndarray, beats: np.ndarray
) -> float:
    """Give the frequency above which little of the sources repeats with the beats."""
    index = cycle_index(sfreq, good, beats)
    if len(index) < 4:
        return _CUTOFFS[1]
    spectra = np.fft.rfft(
        sources[:, index] * np.hanning(index.shape[1]), round(2 * sfreq)
    )
    freqs = np.fft.rfftfreq(round(2 * sfreq), 1 / sfreq)
    locked = ndimage.uniform_filter1d(
        (np.abs(spectra.mean(axis=1)) ** 2).sum(axis=0), 3
    )
    total = ndimage.uniform_filter1d((np.abs(spectra) ** 2).mean(axis=1).sum(axis=0), 3)
    # What varies between beats is artifact too, so a fifth locked is mostly artifact.
    pulse = freqs[(locked > total / 5) & (freqs <= _CUTOFFS[1])]
    return float(np.clip(pulse.max(initial=0) + 1.5, *_CUTOFFS))


def low_part(source: np.ndarray, sfreq: float, cutoff: float) -> np.ndarray:
    """Give what a high-pass with no delay takes from a source."""
    sos = signal.butter(6, cutoff, fs=sfreq, output="sos")
    return signal.sosfiltfilt(
        sos, source, padlen=min(source.shape[-1] - 1, round(sfreq / 2))
    )


def stop_band(source: np.ndarray, sfreq: float, beats: np.ndarray) -> np.ndarray:
    """Give what a narrow band-stop at the rate of ``beats`` (s) takes from a source."""
    low, middle, high = np.percentile(1 / np.diff(beats), [10, 50, 90])
    half = np.clip((high - low) / 2, 0.1, 0.3 * middle)
    sos = signal.butter(
        2, (middle - half, middle + half), "bandpass", fs=sfreq, output="sos"
    )
    return signal.sosfiltfilt(
        sos, source, padtype="even", padlen=min(source.shape[-1] - 1, round(5 * sfreq))
    )
