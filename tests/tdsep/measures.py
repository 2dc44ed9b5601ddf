"""Measures of mains, alpha and the eyes, for tests and benchmarks."""

import mne
import numpy as np
from scipy.signal import welch

from tests.recordings import read

# Seconds of the sleep recording in which O1's spectrogram has alpha, and has none.
WITH_ALPHA, WITHOUT_ALPHA = (165, 195), (203, 232)


def line_and_alpha(before, after, ch_type, line):
    """Give, in dB, the line's height over its flanks, its change and alpha's change."""
    sfreq = before.info["sfreq"]
    length = min(before.n_times, round(4 * sfreq))
    (freqs, old), (_, new) = (
        welch(raw.get_data(ch_type), sfreq, nperseg=length) for raw in (before, after)
    )
    old, new, apart = old.mean(axis=0), new.mean(axis=0), np.abs(freqs - line)
    alpha, peak = (freqs >= 8) & (freqs <= 13), apart.argmin()
    height = change = np.nan
    if line < sfreq / 2:
        height = old[peak] / np.median(old[(apart > 2) & (apart < 8)])
        change = new[peak] / old[peak]
    return 10 * np.log10([height, change, new[alpha].sum() / old[alpha].sum()])


def resting(name):
    """Give a recording's unfiltered scalp channels, and an EOG that is held out."""
    if name == "visual":
        raw = read("visual/visual_raw.fif")
        return raw.copy().pick("eeg"), raw.get_data("eog")[0]
    raw = read("sleep/dead-ecg.bdf").crop(1)  # the amplifier settles
    scalp = [channel for channel in raw.ch_names if channel[0] in "CFOP"]
    return raw.copy().pick(scalp), raw.get_data("EOG")[0]


def band_power(series, sfreq, low, high):
    freqs, power = welch(series, sfreq, nperseg=round(2 * sfreq), detrend="linear")
    return power[:, (freqs >= low) & (freqs <= high)].sum(axis=1)


def alpha_share(series, sfreq):
    """The largest share of a series' power at 2 to 40 Hz that lies at 8 to 13 Hz."""
    return np.max(band_power(series, sfreq, 8, 13) / band_power(series, sfreq, 2, 40))


def alpha_blocking(series, sfreq):
    """The largest fall of a series' alpha power when alpha goes, in dB."""
    spans = (np.multiply(span, round(sfreq)) for span in (WITH_ALPHA, WITHOUT_ALPHA))
    on, off = (band_power(series[:, a:b], sfreq, 8, 13) for a, b in spans)
    return np.max(10 * np.log10(on / off))


def follows_eyes(series, sfreq, eog):
    """The largest correlation of a series with the EOG, at 1 to 10 Hz."""
    both = mne.filter.filter_data(np.r_[[eog], series], sfreq, 1, 10)
    return np.abs(np.corrcoef(both)[0, 1:]).max()
