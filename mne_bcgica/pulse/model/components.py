"""Judge and filter components that may carry the pulse (docs/methods/pulse/ica.md)."""

import numpy as np
from scipy import fft, ndimage, signal

from .regression import cycle_index, cycling_share, measure_locking

LAGS = np.linspace(0, 3, 151)  # s; two beats of the slowest heart
_CUTOFFS = (11.0, 17.0)  # Hz; the range that Nakamura et al. chose from
# Tuned on scenes/pulse_raw.fif.gz and mb.simulation.
_LOCKED = 0.2  # what varies between beats is artifact too, so this much is mostly so
_ROLL_OFF = 1.5  # Hz of room for the filter's slope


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


def autocorrelations(sources: np.ndarray, sfreq: float, good: np.ndarray) -> np.ndarray:
    """Give each band-passed source's autocorrelation at ``LAGS``, over good samples."""
    count = int(LAGS[-1] * sfreq) + 3
    size = fft.next_fast_len(len(good) + count, real=True)
    curves = np.empty((len(sources), len(LAGS)))
    for curve, source in zip(curves, sources, strict=True):
        sums = fft.irfft(np.abs(fft.rfft(source * good, size)) ** 2, size)[:count]
        curve[:] = ndimage.map_coordinates(sums, [LAGS * sfreq], mode="mirror")
    return curves / (curves[:, :1] + 1e-300)


def choose_cutoff(
    sources: np.ndarray, sfreq: float, good: np.ndarray, beats: np.ndarray
) -> float:
    """Give the frequency above which little of the sources repeats with the beats."""
    index = cycle_index(sfreq, good, beats)
    if len(index) < 4:
        return _CUTOFFS[1]
    length = round(2 * sfreq)  # bins of 0.5 Hz
    spectra = np.fft.rfft(sources[:, index] * np.hanning(index.shape[1]), length)
    freqs = np.fft.rfftfreq(length, 1 / sfreq)
    powers = np.abs(spectra.mean(axis=1)) ** 2, (np.abs(spectra) ** 2).mean(axis=1)
    locked, total = ndimage.uniform_filter1d(np.sum(powers, axis=1), 3)
    pulse = freqs[(locked > _LOCKED * total) & (freqs <= _CUTOFFS[1])]
    return float(np.clip(pulse.max(initial=0) + _ROLL_OFF, *_CUTOFFS))


def low_part(source: np.ndarray, sfreq: float, cutoff: float) -> np.ndarray:
    """Give L of HP3: what a high-pass with no delay takes from a source."""
    sos = signal.butter(6, cutoff, fs=sfreq, output="sos")
    pad = min(source.shape[-1] - 1, round(sfreq / 2))
    return signal.sosfiltfilt(sos, source, padlen=pad)


def stop_band(source: np.ndarray, sfreq: float, beats: np.ndarray) -> np.ndarray:
    """Give L of HP4: what a band-stop at the rate of ``beats`` (s) takes away."""
    low, rate, high = np.percentile(1 / np.diff(beats), [10, 50, 90])
    half = np.clip((high - low) / 2, 0.1, 0.3 * rate)
    sos = signal.butter(2, (rate - half, rate + half), "band", fs=sfreq, output="sos")
    pad = min(source.shape[-1] - 1, round(5 * sfreq))  # a narrow band rings for long
    return signal.sosfiltfilt(sos, source, padtype="even", padlen=pad)
