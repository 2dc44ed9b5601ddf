"""Gradient artifacts that are built unlike the package's own simulation."""

import mne
import numpy as np
from scipy.interpolate import CubicSpline


def add_artifact(raw, kind, onsets, duration, n_slices=30, marker="Response/R128"):
    """Add a volume of `duration` seconds at each onset; every channel drifts alone.

    "tones": harmonics of the slice rate, switched on and off with no ringing.
    "spikes": unipolar and bipolar pulses in each slice, so with a mean.
    "noise": a random waveform with no slices in it.
    """
    rng = np.random.default_rng(0)
    sfreq, times = raw.info["sfreq"], raw.times
    top = min(0.4 * sfreq, 600.0)
    grid = np.arange(0, duration + 1e-4, 0.05 / top)
    if kind == "spikes":
        length = duration / n_slices
        centres = length * rng.uniform(0.15, 0.85, (4, 3, 1))
        x = (grid % length - centres) * top * 1.5
        shapes = (np.exp(-(x**2) / 2) * (x + np.c_[[0.5, 0, 0]])).sum(axis=1)
    else:
        step = n_slices / duration if kind == "tones" else 1 / duration
        freqs = step * np.arange(1, top / step)
        weights = (
            rng.standard_normal((4, len(freqs), 2)) @ [1, 1j] * np.minimum(freqs, 50)
        )
        spectrum = np.zeros((4, len(grid)), complex)
        spectrum[:, np.round(freqs * duration).astype(int)] = weights
        shapes = np.fft.irfft(spectrum, len(grid) - 1)
        shapes, grid = np.c_[shapes, shapes[:, 0]], np.linspace(0, duration, len(grid))
    volume = CubicSpline(grid, shapes / shapes.std(axis=1, keepdims=True), axis=1)

    sources = np.zeros((4, len(times)))
    for onset in onsets:
        span = slice(
            *np.searchsorted(times, np.array([onset, onset + duration]) - 1e-9)
        )
        sources[:, span] = volume(times[span] - onset)
    n_channels = len(raw.ch_names)
    artifact = 5e-4 * rng.standard_normal((n_channels, 4)) @ sources
    cycles = times / rng.uniform(40, 200, (n_channels, 1)) + rng.random((n_channels, 1))
    artifact *= 1 + 0.02 * np.sin(2 * np.pi * cycles)
    out = mne.io.RawArray(raw.get_data() + artifact, raw.info, verbose="error")
    if marker:
        marked = np.round(np.asarray(onsets) * sfreq) / sfreq
        out.annotations.append(marked[(marked >= 0) & (marked <= times[-1])], 0, marker)
    return out
