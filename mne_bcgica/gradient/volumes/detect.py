"""A quick look at whether a recording has a gradient artifact, and where it is best."""

import mne
import numpy as np

from ...core.channels import pick_channels
from ...core.data import spread
from .. import tuned
from .periodicity import slice_likeness

# Whatever is wired to the body picks up the gradients.
LEADS = ("eeg", "seeg", "ecog", "dbs", "ecg", "eog", "emg", "cwl")


def has_gradient(raw: mne.io.BaseRaw) -> bool:
    """Tell whether uncorrected scanning fills a tenth or more of a recording.

    It reads a few seconds of a few channels, so ``raw`` need not be loaded.
    """
    picks = pick_channels(raw.info, roles=LEADS[:4])
    picks = picks if len(picks) else pick_channels(raw.info, roles=LEADS)
    if not len(picks):
        return False
    scores = sample_likeness(raw, spread(picks, 5), n_windows=20)
    scanning = (scores > tuned.UNCORRECTED).mean(axis=1) >= 2 / 5  # two of them
    return bool(scanning.mean() >= 0.1)


def sample_likeness(
    raw: mne.io.BaseRaw, picks: np.ndarray, n_windows: int
) -> np.ndarray:
    """Step 1: score seconds from all over a recording, as (windows, channels)."""
    sfreq = raw.info["sfreq"]
    length = min(raw.n_times, round(sfreq))
    count = min(n_windows, raw.n_times // length)
    # Steps of the golden ratio cannot keep time with the silences of sparse scanning.
    places = np.sort((0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1)
    starts = (places * (raw.n_times - length)).astype(int)
    windows = np.array([raw.get_data(picks, i, i + length) for i in starts])
    return slice_likeness(np.nan_to_num(windows, posinf=0, neginf=0), sfreq)
