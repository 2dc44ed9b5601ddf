"""Heartbeats, from markers, from the ECG, or from the pulse artifact itself."""

import re
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from ...core.channels import list_names, pick_channels
from ...core.data import event_times, good_samples, kind_of
from ...core.log import Verbose, log_level, warn
from ..decimated import (
    DecimatedEEG,
    check_ready,
    decimated_eeg,
    decimation,
    marker_times,
    read_decimated,
)
from ..model.regression import Locking
from . import signs
from .from_eeg import find_train, without_maps
from .qrs import find_r_peaks

_MARKER = re.compile(
    r"pulse artifact/\w+|(.*/)?(f?qrs\d*|r[ _-]?peak|heartbeat)|r", re.I
)
_INTERVALS = (0.3, 2.0)  # s; a median interval outside these is no heart's
_GAP = 2.5  # s without a beat
_OTHER_CAUSES = "blinks, chewing, tremor or the brain's own activity"
_LOCKED = 0.03  # s within which a beat keeps time with an event
FROM_EEG = "the EEG"


@dataclass
class Heartbeats:
    """Beat times in seconds, and where they came from (or why there are none)."""

    times: np.ndarray
    source: str
    caveat: str = ""  # how what was found in the EEG is unlike a pulse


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
    times, clear = _train(eeg, eeg.data)
    reason = "nothing in the EEG repeats at a heart's pace"
    found = _judge(eeg, times) if clear else Heartbeats(np.empty(0), reason)
    if len(found.times) or len(eeg.data) < 2 or len(times) < 4:
        return found
    # Step 7: what was found may hide a weaker pulse.
    rest = without_maps(eeg.data, times * eeg.sfreq, eeg.sfreq, eeg.good)
    others, others_clear = _train(eeg, rest)
    same = clear and others_clear and _locked_share(times, others) > 0.5
    if others_clear and not same and len((hidden := _judge(eeg, others)).times):
        return hidden
    return found


def _train(eeg: DecimatedEEG, data: np.ndarray) -> tuple[np.ndarray, bool]:
    """Give the times of what repeats best in ``data``, and whether it is clear."""
    train = find_train(data, eeg.sfreq, eeg.good)
    return np.clip(train.beats, 0, len(eeg.good) - 1) / eeg.sfreq, train.is_clear


def _judge(eeg: DecimatedEEG, times: np.ndarray) -> Heartbeats:
    """Step 6: take these times as beats, or say why they are none."""
    locking = eeg.locking(times)
    rhythm = signs.rhythm_measures(times * eeg.sfreq, eeg.sfreq, eeg.good)
    rhythm["stimulus"] = _locked_marker(eeg.markers, times)[0]
    # A sharp spike is the heart's own only if it has a heart's rhythm.
    other_spike = locking.is_electrical and signs.weigh(rhythm)[0] > signs.NO_HEART
    if (reason := _too_weak(locking)) and not other_spike:
        return Heartbeats(np.empty(0), reason)
    weight, text = signs.weigh(
        rhythm
        | signs.shape_measures(locking, eeg.sfreq)
        | signs.map_measures(locking, eeg.pairs)
    )
    if weight < signs.RULED_OUT and not reason:
        return Heartbeats(times, FROM_EEG, text if weight > signs.DOUBTFUL else "")
    return Heartbeats(
        np.empty(0),
        f"something repeats {60 / np.median(np.diff(times)):.0f} times a minute, but "
        f"unlike a pulse it {text}. It may be {_OTHER_CAUSES}. If it is the pulse, "
        "give the beats",
    )


def why_no_pulse(eeg: DecimatedEEG, times: np.ndarray) -> str:
    """Say why the EEG has no pulse artifact at these beats, or give ``""``."""
    return _too_weak(eeg.locking(times))


def _too_weak(locking: Locking) -> str:
    if locking.is_pulse:
        return ""
    if locking.is_electrical and locking.share > 2 * locking.null:
        return (
            "the EEG picks up the heart's electrical spike, as it can outside a "
            "scanner, but has no pulse artifact"
        )
    share = max(min(locking.share, float(np.median(locking.shares))), 0)
    return f"only {share:.1%} of the EEG's power repeats with the beats"


def announce(raw: mne.io.BaseRaw, found: Heartbeats) -> None:
    """Log the beats, and warn of what makes them doubtful."""
    times, intervals = found.times, np.diff(found.times)
    logger.info(
        f"{len(times)} heartbeats from {found.source}, "
        f"{60 / np.median(intervals):.0f} a minute"
    )
    if (missing := _uncovered(raw, times)) > 0.05:
        warn(f"{missing:.0%} of the recording has no heartbeats in {found.source}.")
    if found.source != FROM_EEG:
        return
    share, name = _locked_marker(marker_times(raw), times)
    if share > 0.8:
        warn(
            f"The beats found in the EEG keep time with the marker {name!r}. If that "
            "is a stimulus, they are its evoked response and no heartbeats."
        )
    elif found.caveat:
        warn(
            f"What was taken for the pulse artifact {found.caveat}. Look at the "
            f"traces: it may be {_OTHER_CAUSES}."
        )


def _uncovered(raw: mne.io.BaseRaw, times: np.ndarray) -> float:
    """Give the share of the good samples that lie in long gaps between beats."""
    edges = np.r_[0, times * raw.info["sfreq"], raw.n_times].astype(int)
    good = good_samples(raw)
    gaps = np.flatnonzero(np.diff(edges) > _GAP * raw.info["sfreq"])
    return float(sum(good[edges[i] : edges[i + 1]].sum() for i in gaps) / good.sum())


def _from_markers(raw: mne.io.BaseRaw) -> Heartbeats | None:
    for name, times in marker_times(raw).items():
        if _MARKER.fullmatch(name.strip()) and len(times) >= 4:
            paced = _INTERVALS[0] <= np.median(np.diff(times)) <= _INTERVALS[1]
            if paced and _uncovered(raw, times) < 0.1:
                return Heartbeats(times, f"the marker {name!r}")
            logger.info(f"The marker {name!r} does not cover the recording's beats")
    return None


def _locked_marker(
    markers: dict[str, np.ndarray], times: np.ndarray
) -> tuple[float, str]:
    """Give the largest share of beats that follow a marker one for one, and its name.

    Heartbeats' own markers do not count. All the others are also tried together, since
    stimuli come in several kinds.
    """
    others = {k: v for k, v in markers.items() if not _MARKER.fullmatch(k.strip())}
    best = (0.0, "")
    if len(others) > 1:
        others[list_names(list(others), 3)] = np.unique(np.hstack([*others.values()]))
    for name, onsets in others.items():
        if 0.8 < len(onsets) / len(times) < 1.25:
            best = max(best, (_locked_share(onsets, times), name))
    return best


def _locked_share(events: np.ndarray, times: np.ndarray) -> float:
    """Give the share of ``times`` that have an event at one and the same delay."""
    after = np.searchsorted(events, times).clip(1, len(events) - 1)
    delays = np.sort(np.r_[times - events[after - 1], times - events[after]])
    within = np.searchsorted(delays, delays + 2 * _LOCKED) - np.arange(len(delays))
    return min(float(within.max()) / len(times), 1.0)
