"""Measures of gradient correction that need no truth, and so suit real recordings."""

import mne
import numpy as np
from scipy.signal import welch

import mne_bcgica as mb

REAL_EEG, REAL_EEG_TR = "scanner/eeg-during-epi_raw.fif", 1.95
RECORDING = "scanner/ecg-during-epi_raw.fif"
FIRST_VOLUME, N_VOLUMES, TR, SLICE_RATE = 32.3, 422, 2.0, 17.5


def edge_ratios(raw):
    """The 30-200 Hz RMS of the two dummy, first and last volumes, over mid-scan."""
    sfreq = raw.info["sfreq"]
    fast = mne.filter.filter_data(raw.get_data()[0], sfreq, 30, 200, verbose="error")
    scan = fast[round(FIRST_VOLUME * sfreq) :][: round(N_VOLUMES * TR * sfreq)]
    rms = scan.reshape(N_VOLUMES, -1).std(axis=1)
    return rms[[0, 1, 2, -1]] / np.median(rms[100:-100])


def harmonic_heights(raw, tmin=50, tmax=860):
    """The first five slice harmonics over the 8 Hz around them, in dB."""
    sfreq = raw.info["sfreq"]
    data = raw.get_data(tmin=tmin, tmax=tmax)[0]
    freqs, power = welch(data, sfreq, nperseg=round(8 * sfreq))
    apart = np.abs(freqs - SLICE_RATE * np.arange(1, 6)[:, None])
    return 10 * np.log10(
        [power[a < 0.3].max() / np.median(power[a < 4]) for a in apart]
    )


def plus(raw, signal):
    return raw.copy().apply_function(lambda x: x + signal, channel_wise=False)


def flicker_response(raw, freq, size=5e-6):
    """A sine that is `size` at the back of the head and falls off over 7 cm."""
    places = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
    pattern = np.exp(-((np.linalg.norm(places - [0, -0.11, 0.02], axis=1) / 0.07) ** 2))
    wave = np.sin(2 * np.pi * freq * raw.times + 1)
    return size * np.outer(pattern / pattern.max(), wave)


def share_kept(raw, signal):
    """How much of an added signal is left during the first run, and the step."""
    step = mb.GradientCleaner(verbose="error")
    without = step.fit_transform(raw).get_data()
    left = step.fit_transform(plus(raw, signal)).get_data() - without
    scan = slice(*raw.time_as_index(step.runs_.loc[0, ["start", "stop"]].tolist()))
    return (left * signal)[:, scan].sum() / (signal[:, scan] ** 2).sum(), step


def mne_corrected(raw, marker, window=8):
    """MNE's own correction, by default with its default window."""
    events, _ = mne.events_from_annotations(raw, {marker: 1}, verbose="error")
    return mne.preprocessing.remove_fmri_gradient_artifact(
        raw, events, window=window, tr_tol=1, picks="all", verbose="error"
    )
