"""A last look at the cleaned EEG, independent of the steps that cleaned it."""

import mne
import numpy as np
from scipy.signal import periodogram

from ..core.channels import list_names
from ..core.data import good_spans
from ..core.log import warn
from .outcome import Outcome

_BAND = (1.0, 40.0)
_SEGMENT_SECONDS = 2.0
_MOST_SEGMENTS = 120
_MOST_RMS = 100.0  # µV; waking EEG with blinks stays near or under half of this
_NOISY = 8.0  # times the median channel
_LOUD = 10.0  # times the median stretch


def check_eeg(raw: mne.io.BaseRaw, picks: np.ndarray, outcome: Outcome) -> None:
    """Warn of what is still too large to be EEG, and record the EEG's size."""
    length = round(_SEGMENT_SECONDS * raw.info["sfreq"])
    starts = [
        start
        for first, last in good_spans(raw)
        for start in range(first, last - length + 1, length)
    ]
    if not len(picks) or not starts:
        return
    starts = starts[:: -(-len(starts) // _MOST_SEGMENTS)]
    rms = np.array([_rms(raw, picks, start, length) for start in starts])
    channels = np.median(rms, axis=0)
    names = np.array(raw.ch_names)[picks]
    flat = rms.max(axis=0) <= 1e-9 * rms.max()
    if flat.all():
        warn("Every EEG channel is flat. Check the input file.")
        return
    if flat.any():
        outcome.notes.append(f"Flat channels: {list_names(names[flat].tolist())}.")

    outcome.measures["rms_uv"] = usual = float(np.median(channels[~flat]))
    if usual > _MOST_RMS:
        warn(
            f"The output is {usual:.0f} µV RMS at 1 to 40 Hz, far larger than EEG. "
            "An artifact remains, or the file's units are wrong."
        )
    if noisy := names[channels > _NOISY * usual].tolist():
        warn(
            f"{list_names(noisy)}: more than {_NOISY:g} times as large as the other "
            "channels after cleaning. Look at them, and mark them as bad if need be."
        )
    stretches = np.median(rms[:, ~flat], axis=1)
    if (loud := stretches > max(_LOUD * usual, _MOST_RMS)).any() and usual <= _MOST_RMS:
        times = [f"{start / raw.info['sfreq']:.0f}" for start in np.array(starts)[loud]]
        warn(
            f"The output is more than {_LOUD:g} times its usual size near "
            f"{list_names(times)} s. A movement or an artifact remains there."
        )


def _rms(raw: mne.io.BaseRaw, picks: np.ndarray, start: int, length: int) -> np.ndarray:
    data = 1e6 * raw.get_data(picks, start, start + length)
    freqs, power = periodogram(data, raw.info["sfreq"], "hann", detrend="linear")
    within = (freqs >= _BAND[0]) & (freqs <= _BAND[1])
    return np.sqrt(power[:, within].sum(axis=1) * freqs[1])
