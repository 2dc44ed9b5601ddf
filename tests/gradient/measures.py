"""Measures of gradient correction on the real ECG recording, which has no truth."""

import mne
import numpy as np
from scipy.signal import welch

RECORDING = "scanner/ecg-during-epi_raw.fif"
FIRST_VOLUME, N_VOLUMES, TR, SLICE_RATE = 32.3, 422, 2.0, 17.5


def edge_ratios(raw):
    """The 30-200 Hz RMS of the two dummy, first and last volumes, over mid-scan."""
    sfreq = raw.info["sfreq"]
    fast = mne.filter.filter_data(raw.get_data()[0], sfreq, 30, 200, verbose="error")
    scan = fast[round(FIRST_VOLUME * sfreq) :][: round(N_VOLUMES * TR * sfreq)]
    rms = scan.reshape(N_VOLUMES, -1).std(axis=1)
    return rms[[0, 1, 2, -1]] / np.median(rms[100:-100])


def harmonic_heights(raw):
    """The first five slice harmonics over the 8 Hz around them, in dB."""
    sfreq = raw.info["sfreq"]
    data = raw.get_data(tmin=50, tmax=860)[0]
    freqs, power = welch(data, sfreq, nperseg=round(8 * sfreq))
    apart = np.abs(freqs - SLICE_RATE * np.arange(1, 6)[:, None])
    return 10 * np.log10(
        [power[a < 0.3].max() / np.median(power[a < 4]) for a in apart]
    )


def mne_corrected(raw, marker):
    """MNE's own correction, with its defaults."""
    events, _ = mne.events_from_annotations(raw, {marker: 1}, verbose="error")
    return mne.preprocessing.remove_fmri_gradient_artifact(
        raw, events, tr_tol=1, picks="all", verbose="error"
    )
