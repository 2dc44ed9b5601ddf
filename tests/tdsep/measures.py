"""What a step did to the mains line and to alpha, for tests and benchmarks."""

import numpy as np
from scipy.signal import welch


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
