"""R peaks of an ECG recorded in a magnetic field.

Flowing blood makes the T wave larger than R there, and leads are placed with either
polarity. What still marks the QRS complex is that it is the sharpest part of a beat.
"""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from ...numerics.filters import band_pass
from .from_eeg import Train, cut, find_train, follow, limit_bursts, whiten
from .tracking import refine_peaks

# Tuned on scanner/ecg-during-epi_raw.fif and mb.simulation.
_QRS_REACH = 0.1  # s on each side of R
_QRS_CONTRAST = 0.7  # of the whole beat's, for the QRS alone to be followed
_ECTOPIC_POWER = 0.15  # the least, over a normal QRS's: a wide complex has less slope


def find_r_peaks(ecg: np.ndarray, sfreq: float, good: np.ndarray) -> Train:
    """Find the R peaks of one channel, in fractional samples."""
    sharp = band_pass(ecg[None], sfreq, 7.0, 35.0)
    train = find_train(sharp, sfreq, good)
    if len(train.beats) < 4:
        return train
    beats = train.beats.round().astype(int)
    half = round(min(0.5 * sfreq, 0.5 * np.median(np.diff(beats))))
    slope = np.gradient(np.median(cut(sharp, beats, half)[0], axis=0))
    energy = ndimage.gaussian_filter1d(slope**2, 0.015 * sfreq)
    beats = np.clip(beats + energy.argmax() - half, 0, len(ecg) - 1)

    # The T wave moves with the heart rate, so time the beats by the QRS alone.
    white = whiten(limit_bursts(sharp, sfreq), sfreq, good)
    by_qrs = follow(white, sfreq, good, beats, _QRS_REACH)
    found = by_qrs.beats if by_qrs.contrast > _QRS_CONTRAST * train.contrast else beats
    wide = band_pass(ecg[None], sfreq, 3.0, 35.0)
    half = round(0.04 * sfreq)
    mean = np.abs(cut(wide, found.round().astype(int), half)[0].mean(axis=0))
    found = found + refine_peaks(mean, mean.argmax()[None]) - half
    found = found[(found >= 0) & (found <= len(ecg) - 1)]
    contrast = max(train.contrast, by_qrs.contrast)
    return Train(_add_ectopic(wide[0], found, sfreq), contrast)


def _add_ectopic(ecg: np.ndarray, beats: np.ndarray, sfreq: float) -> np.ndarray:
    """Look in each pause for a beat of another shape, as the ventricles make."""
    if len(beats) < 4:
        return beats
    near = beats.round().astype(int)
    intervals = np.diff(near)
    usual = ndimage.median_filter(intervals, 15, mode="mirror")
    power = ndimage.gaussian_filter1d(np.gradient(ecg) ** 2, 0.025 * sfreq)
    least = _ECTOPIC_POWER * np.median(power[near])
    # What a normal beat brings along, its T wave above all, is no new beat.
    half = round(0.6 * sfreq)
    expected = np.median(cut(power[None], near + half, half)[0], axis=0)
    expected[round(0.7 * np.median(intervals)) :] = 0
    found = []
    for (start, stop), pace in zip(pairwise(near), usual, strict=True):
        if 1.5 * pace < stop - start < 3.5 * pace:
            excess = power[start:stop].copy()
            excess[: len(expected)] -= 2 * expected[: len(excess)]
            first, last = round(0.35 * pace), stop - start - round(0.5 * pace)
            excess = excess[first:last]
            if excess.max() > max(least, 4 * np.median(power[start:stop])):
                # Its own T wave may be the larger; the first burst is the QRS.
                onset = start + first + np.argmax(excess > max(least, excess.max() / 4))
                found.append(onset + np.abs(ecg[onset:][: round(0.1 * sfreq)]).argmax())
    return np.sort(np.r_[beats, found])
