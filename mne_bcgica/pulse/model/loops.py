"""Regression on motion sensors, such as carbon-wire loops (cleaner.md, step 3)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .bands import power
from .subbands import Subbands

_REACH = 0.04  # s that the EEG may lead or lag the loops
_WINDOW = 45.0  # s; shorter windows follow more, and take more brain by chance


def predict_from_loops(
    data: np.ndarray, loops: np.ndarray, sfreq: float, weights: np.ndarray
) -> np.ndarray:
    """Give what lagged ``loops`` explain of ``data``, in half-overlapping windows."""
    reach, n_times = round(_REACH * sfreq), data.shape[1]
    loops = loops / (loops.std(axis=1, keepdims=True) + 1e-200)
    padded = np.pad(loops, ((0, 0), (reach, reach)))
    centres = np.linspace(0, n_times - 1, 2 + int(2 * n_times / (_WINDOW * sfreq)))
    predicted = np.zeros_like(data)
    for index in range(len(centres)):
        fade = np.interp(np.arange(n_times), centres, np.arange(len(centres)) == index)
        start, stop = np.flatnonzero(fade)[[0, -1]] + [0, 1]
        lagged = sliding_window_view(padded[:, start:], stop - start, 1)
        lagged = lagged[:, : 2 * reach + 1].reshape(-1, stop - start)
        root = np.sqrt(weights[start:stop])
        strengths, axes = np.linalg.eigh((lagged * root) @ (lagged * root).T)
        kept = strengths > 1e-8 * strengths[-1]
        basis = (axes[:, kept] / np.sqrt(strengths[kept])).T @ lagged
        target = data[:, start:stop] * root
        slopes = target @ (basis * root).T
        # Keep each regressor as far as it explains more than chance would.
        noise = ((target**2).sum(1) - (slopes**2).sum(1)) / max(root @ root, 1)
        strength = (slopes**2 / (2 * noise[:, None] + 1e-200)).mean(axis=0)
        gains = np.maximum(1 - 1 / (strength + 1e-200), 0)
        predicted[:, start:stop] += (slopes * gains) @ basis * fade[start:stop]
    return predicted


def regress_bands(eeg: Subbands, loops: Subbands, bands: np.ndarray) -> np.ndarray:
    """Subtract what the loops explain in narrow bands, where a lag is a phase.

    Give the share of its power that each of the EEG's bands lost.
    """
    explained = np.zeros(len(eeg.bands))
    for index in bands:
        weights, signal = eeg.from_frames(index, eeg.good), eeg.signals[index]
        sensors = loops.signals[index]
        strengths, axes = np.linalg.eigh((sensors * weights) @ sensors.conj().T)
        kept = strengths > 1e-8 * strengths[-1]
        if not kept.any():
            continue
        basis = (axes[:, kept] / np.sqrt(strengths[kept])).conj().T @ sensors
        slopes = (signal * weights) @ basis.conj().T
        count = eeg.bands[index].freedom * weights.sum() / 2  # of complex values
        noise = (power(signal) @ weights - power(slopes).sum(axis=1)) / count
        strength = (power(slopes) / (2 * noise[:, None] + 1e-200)).mean(axis=0)
        slopes *= 1 - 1 / np.maximum(strength, 1)
        total = power(signal).sum(axis=0) @ weights
        explained[index] = power(slopes).sum() / (total + 1e-200)
        eeg.subtract(index, slopes @ basis)
    return explained
