"""What the verdict rests on, beside the warnings of the steps themselves."""

import mne
import numpy as np

from ..core.channels import list_names
from ..core.data import good_spans
from ..core.log import warn
from ..pulse.figures import BANDS, PulseChecks
from .outcome import Outcome

_HIGHEST = 40.0  # Hz
_SEGMENT_SECONDS = 1.0
_MOST_RMS = 100.0  # µV; waking EEG with blinks stays near or under half of this
_NOISY = 8.0  # times the median channel
_LOUD = 10.0  # times the median stretch
_LEAST_KEPT = 0.7  # of a known signal's size: half its power
_MOST_LOCKED = 0.3  # of a band's power; chance gives up to a tenth


def check_pulse(checks: PulseChecks, outcome: Outcome) -> None:
    """Warn if the pulse step took much of the brain, or left much of the pulse."""
    bands = list(BANDS)
    outcome.measures["signal_kept"] = kept = min(checks.kept)
    outcome.measures["pulse_left"] = left = max(checks.locked_left)
    weakest, worst = bands[np.argmin(checks.kept)], bands[np.argmax(checks.locked_left)]
    outcome.findings.append(
        f"In the worst band, a known added signal keeps {kept:.0%} of its size, and "
        f"{left:.0%} of the power still follows the heart."
    )
    if kept < _LEAST_KEPT:
        warn(
            f"The pulse step takes brain signal too: a known signal keeps only "
            f"{kept:.0%} of its size in the {weakest} band."
        )
    if left > _MOST_LOCKED:
        warn(
            f"Pulse artifact remains: {left:.0%} of the power in the {worst} band "
            "still follows the heart. Look at the beat intervals in the report."
        )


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
    # No window, which would hide the ends; joining them takes out a drift instead.
    data -= np.linspace(data[:, 0], data[:, -1], length, axis=1)
    freqs = np.fft.rfftfreq(length, 1 / raw.info["sfreq"])
    within = (freqs > 0) & (freqs <= _HIGHEST)
    return np.sqrt(2) * np.linalg.norm(np.fft.rfft(data)[:, within], axis=1) / length
