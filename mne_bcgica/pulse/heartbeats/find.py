"""Heartbeats, from markers, from the ECG, or from the pulse artifact itself."""

import re
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from ...core.channels import list_names, pick_channels
from ...core.data import annotation_onsets, event_times, good_samples, kind_of
from ...core.log import Verbose, log_level, warn
from ..decimated import (
    DecimatedEEG,
    check_ready,
    decimated_eeg,
    decimation,
    read_decimated,
)
from .from_eeg import find_train
from .qrs import find_r_peaks

_MARKER = re.compile(
    r"pulse artifact/\w+|(.*/)?(f?qrs\d*|r[ _-]?peak|heartbeat)|r", re.I
)
_INTERVALS = (0.3, 2.0)  # s; a median interval outside these is no heart's
_GAP = 2.5  # s without a beat
FROM_EEG = "the EEG"


@dataclass
class Heartbeats:
    """Beat times in seconds, and where they came from (or why there are none)."""

    times: np.ndarray
    source: str


def find_heartbeats(
    raw: mne.io.BaseRaw, ecg: str | bool = "auto", *, verbose: Verbose = None
) -> np.ndarray:
    """Find the heartbeats of a recording made in an MR scanner.

    Parameters
    ----------
    raw : Raw
        The recording, with its gradient artifact removed.
    ecg : str | False
        ``"auto"`` takes markers such as ``Pulse Artifact/R`` or ``qrs`` if they cover
        the recording, else an ECG channel, else the pulse artifact in the EEG. A
        channel's name takes that channel, and the EEG if it is dead. ``False`` takes
        the EEG alone.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    array, shape (n_beats,)
        Seconds on ``raw.times``. From an ECG these are R peaks. From the EEG they are
        the middle of each beat's artifact, some 0.3 s after R. If there is no
        heartbeat to find, the array is empty and a warning says why.
    """
    if kind_of(raw) != "Raw":
        raise TypeError(f"find_heartbeats needs Raw, but got {kind_of(raw)}.")
    with log_level(verbose):
        check_ready(raw, "find_heartbeats")
        found = from_heart(raw, ecg)
        if found is None:
            picks = pick_channels(raw.info, roles=("eeg",))
            found = Heartbeats(np.empty(0), "there is no usable ECG and no EEG")
            if len(picks):
                found = from_eeg(decimated_eeg(raw, picks))
        if len(found.times):
            announce(raw, found)
        else:
            warn(f"No heartbeat found: {found.source}.")
    return found.times


def from_user(raw: mne.io.BaseRaw, beats: Any) -> Heartbeats:
    """Read a ``beats`` argument, refusing times that cannot be heartbeats."""
    given = np.unique(event_times(raw, beats, "beats"))
    times = given[(given >= 0) & (given <= raw.times[-1])]
    interval = np.median(np.diff(times)) if len(times) >= 4 else np.nan
    if not _INTERVALS[0] <= interval <= _INTERVALS[1]:
        apart = f", typically {interval:.3g} s apart" if len(times) >= 4 else ""
        raise ValueError(
            f"beats cannot be this recording's heartbeats: {len(times)} of the "
            f"{len(given)} lie within its {raw.times[-1]:.1f} s{apart}. Give every "
            "beat, in seconds from the first sample, or none to have them found."
        )
    return Heartbeats(times, "the given beats")


def from_heart(raw: mne.io.BaseRaw, ecg: str | bool) -> Heartbeats | None:
    """Find R peaks in markers or an ECG, as ``ecg`` allows; ``None`` without any."""
    if ecg is False:
        return None
    if ecg == "auto":
        if (marked := _from_markers(raw)) is not None:
            return marked
        picks = pick_channels(raw.info, roles=("ecg",))
    elif isinstance(ecg, str) and ecg in raw.ch_names:
        picks = np.array([raw.ch_names.index(ecg)])
    else:
        raise ValueError(
            f'ecg must be "auto", False or the name of a channel, got {ecg!r}. The '
            f"last channels are {list_names(raw.ch_names[-8:])}."
        )
    if not len(picks):
        return None
    factor, good = decimation(raw, 125.0), good_samples(raw)
    sfreq = raw.info["sfreq"] / factor
    leads = read_decimated(raw, picks, factor, good)
    trains = [find_r_peaks(lead, sfreq, good[::factor]) for lead in leads]
    best = int(np.argmax([train.contrast for train in trains]))
    names = [raw.ch_names[pick] for pick in picks]
    if not trains[best].is_clear:
        warn(f"There is no heartbeat in {list_names(names)}; was the ECG connected?")
        return None
    return Heartbeats(trains[best].beats / sfreq, f"the channel {names[best]}")


def from_eeg(eeg: DecimatedEEG) -> Heartbeats:
    """Find the beats by the pulse artifact alone."""
    train = find_train(eeg.data, eeg.sfreq, eeg.good)
    times = np.clip(train.beats, 0, len(eeg.good) - 1) / eeg.sfreq
    if not train.is_clear:
        return Heartbeats(np.empty(0), "nothing in the EEG repeats at a heart's pace")
    if reason := why_no_pulse(eeg, times):
        return Heartbeats(np.empty(0), reason)
    return Heartbeats(times, FROM_EEG)


def why_no_pulse(eeg: DecimatedEEG, times: np.ndarray) -> str:
    """Say why the EEG has no pulse artifact at these beats, or give ``""``."""
    locking = eeg.locking(times)
    if locking.is_pulse:
        return ""
    if locking.is_electrical and locking.share > 2 * locking.null:
        return (
            "the EEG picks up the heart's electrical spike, as it can outside a "
            "scanner, but has no pulse artifact"
        )
    return f"only {max(locking.share, 0):.1%} of the EEG's power repeats with the beats"


def announce(raw: mne.io.BaseRaw, found: Heartbeats) -> None:
    """Log the beats, and warn of what makes them doubtful."""
    times, intervals = found.times, np.diff(found.times)
    logger.info(
        f"{len(times)} heartbeats from {found.source}, "
        f"{60 / np.median(intervals):.0f} a minute"
    )
    if (missing := _uncovered(raw, times)) > 0.05:
        warn(f"{missing:.0%} of the recording has no heartbeats in {found.source}.")
    if found.source == FROM_EEG and (name := _locked_marker(raw, times)):
        warn(
            f"The beats found in the EEG keep time with the marker {name!r}. If that "
            "is a stimulus, they are its evoked response and no heartbeats."
        )


def _uncovered(raw: mne.io.BaseRaw, times: np.ndarray) -> float:
    """Give the share of the good samples that lie in long gaps between beats."""
    edges = np.r_[0, times * raw.info["sfreq"], raw.n_times].astype(int)
    good = good_samples(raw)
    gaps = np.flatnonzero(np.diff(edges) > _GAP * raw.info["sfreq"])
    return float(sum(good[edges[i] : edges[i + 1]].sum() for i in gaps) / good.sum())


def _marker_times(raw: mne.io.BaseRaw) -> dict[str, np.ndarray]:
    onsets, names = annotation_onsets(raw), raw.annotations.description
    return {name: np.unique(onsets[names == name]) for name in sorted(set(names))}


def _from_markers(raw: mne.io.BaseRaw) -> Heartbeats | None:
    for name, times in _marker_times(raw).items():
        if _MARKER.fullmatch(name.strip()) and len(times) >= 4:
            paced = _INTERVALS[0] <= np.median(np.diff(times)) <= _INTERVALS[1]
            if paced and _uncovered(raw, times) < 0.1:
                return Heartbeats(times, f"the marker {name!r}")
            logger.info(f"The marker {name!r} does not cover the recording's beats")
    return None


def _locked_marker(raw: mne.io.BaseRaw, times: np.ndarray) -> str | None:
    """Name a marker, other than a heartbeat's, that the beats follow one for one."""
    for name, onsets in _marker_times(raw).items():
        if 0.8 < len(onsets) / len(times) < 1.25 and not _MARKER.fullmatch(name):
            delays = times - onsets[np.maximum(np.searchsorted(onsets, times) - 1, 0)]
            if np.mean(np.abs(delays - np.median(delays)) < 0.03) > 0.8:
                return name
    return None
