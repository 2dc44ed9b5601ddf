"""The ``--beats`` file: which of its numbers are the beats, and in what unit."""

import re
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from ..core.channels import list_names, pick_channels
from ..core.log import warn
from .events_file import VOLUME
from .limits import MOST_BEATS_BYTES
from .table import Table, read_tables
from .text import decode_lines

_INTERVALS = (1 / 3, 2.0)  # of the median: 180 to 30 beats a minute
_LEAST_BEATS = 3
_MARGIN = 2.0  # s: a list may run a beat past either end of its recording
_SAME = 0.005  # s
_LEAST_COVER = 0.5
# Wrong times lock to nothing, so right ones win many times over.
_CLEAR_LEAD = 3.0
_UNITS = {
    "milliseconds": re.compile(r"(?<![a-z])(?:ms|msecs?|millisec[a-z]*)(?![a-z])"),
    "samples": re.compile(
        r"(?<![a-z])(?:samples?|samps?|(?:data ?)?points)[ _]?(?:index|number|no)?\W*$"
    ),
    "seconds": re.compile(r"(?<![a-z])(?:secs?|seconds?)(?![a-z])|(?:^|[ _/(\[])s\W*$"),
}
_BEAT_LABEL = re.compile(
    r"qrs|heart|beat|cardi|e[ck]g|bcg|pulse.?art|(?<![a-z])r.?(?:peak|wave)"
    r"|(?:^|/)(?:r|pulse)$"
)
_CURE = (
    "Give one column of beat times, counted from the start of the recording, under "
    "the heading 'seconds', 'milliseconds' or 'samples'."
)


@dataclass
class Reading:
    """What a beats file may mean."""

    unit: str
    times: np.ndarray  # seconds on raw.times
    caveat: str = ""


def read_beats(path: Path, raw: mne.io.BaseRaw) -> list[Reading]:
    """Give each reading of a file that a heart could have made in this recording."""
    if not path.is_file():
        raise FileNotFoundError(
            f"The beats file {path} does not exist. Check its name."
        )
    if (size := path.stat().st_size) > MOST_BEATS_BYTES:
        raise ValueError(
            f"The beats file {path} is {size / 1e6:.1f} MB, and the limit is "
            f"{MOST_BEATS_BYTES / 1e6:g} MB. {_CURE}"
        )
    try:
        return parse_beats(path.read_bytes(), raw)
    except ValueError as error:
        raise ValueError(
            f"Cannot use the beats file {path}: {error}. {_CURE}"
        ) from None


def parse_beats(content: bytes, raw: mne.io.BaseRaw) -> list[Reading]:
    """Do the work of :func:`read_beats` on the bytes of a file."""
    lines = decode_lines(content)
    if not any(line.strip() for line in lines):
        raise ValueError("it is empty")
    if any("\0" in line for line in lines):
        raise ValueError("it is not text (save a workbook or MATLAB file as CSV first)")
    tables = read_tables(lines)
    # A BIDS events file leaves no doubt of its layout or unit.
    bids = [t for t in tables if {"onset", "duration"} & _headings(t) and t.width > 1]
    readings: list[Reading] = []
    complaints = [(0, f"it lists fewer than {_LEAST_BEATS} beats")]
    for table in [t for t in bids if "onset" in _headings(t)] or tables:
        for heading, values, caveat in _candidates(table):
            options = _in_each_unit(heading, values, table.width, raw)
            paced = [option for option in options if _has_heart_rate(option.times)]
            for option in paced:
                if complaint := _outside(option, raw.duration):
                    complaints.append((2, complaint))
                elif not any(_same(option, other) for other in readings):
                    readings.append(Reading(option.unit, option.times, caveat))
            if options and not paced:
                complaints.append((1, _no_heart_rate(values, options)))
    if not readings:
        raise ValueError(max(complaints, key=lambda complaint: complaint[0])[1])
    return readings


def settle(readings: list[Reading], raw: mne.io.BaseRaw) -> Reading:
    """Choose the reading that a recording without gradient artifact is locked to."""
    best = readings[0]
    if len(readings) > 1:
        scores = np.array([_locked_share(reading.times, raw) for reading in readings])
        if not scores.max() > _CLEAR_LEAD * max(np.sort(scores)[-2], 1):
            units = " or ".join(dict.fromkeys(reading.unit for reading in readings))
            raise ValueError(
                f"The beats file is ambiguous: its numbers can be read in "
                f"{len(readings)} ways, as {units}, and the recording does not settle "
                f"which. {_CURE}"
            )
        best = readings[scores.argmax()]
    times = best.times[(best.times >= 0) & (best.times < raw.duration)]
    if best.caveat:
        warn(best.caveat)
    if np.ptp(best.times) < _LEAST_COVER * raw.duration:
        warn(
            f"Read as {best.unit}, the beats cover only {best.times[0]:.0f} to "
            f"{best.times[-1]:.0f} s of the recording's {raw.duration:.0f} s. Check "
            "that the file is whole, and that this is its unit."
        )
    return Reading(best.unit, times)


def _headings(table: Table) -> set[str]:
    return {heading.lower() for heading, _ in table.columns}


def _candidates(table: Table) -> list[tuple[str, np.ndarray, str]]:
    """Give the heading and values of each column that may list the beats."""
    rows, caveat = _beat_rows(table)
    onsets = [column for column in table.columns if column[0].lower() == "onset"]
    found = []
    for heading, numbers in onsets or table.columns:
        values = numbers[rows]
        values = values[~np.isnan(values)]
        if len(values) < _LEAST_BEATS or not (np.abs(values) < 1e15).all():
            continue
        steps = np.diff(values)
        # Among unnamed columns, amplitudes and intervals are told by their disorder.
        if (
            onsets
            or len(table.columns) == 1
            or (steps >= 0).all()
            or (steps <= 0).all()
        ):
            bids = onsets and "duration" in _headings(table)
            found.append(("seconds" if bids else heading, np.unique(values), caveat))
    return [item for item in found if len(item[1]) >= _LEAST_BEATS]


def _beat_rows(table: Table) -> tuple[np.ndarray | slice, str]:
    """Pick the heartbeats out of a table that may list other events too."""
    for labels in table.labels:
        rows = np.array([bool(_BEAT_LABEL.search(label.lower())) for label in labels])
        if rows.any():
            return rows, ""
    if not table.labels or "onset" not in _headings(table):
        return slice(None), ""
    names = sorted(set(table.labels[0]))
    if names == [VOLUME]:  # a TR can be as long as a beat
        raise ValueError("it lists volumes, and no heartbeats")
    if len(names) > 1:
        raise ValueError(
            f"it lists several kinds of event ({list_names(names)}), and none is "
            "named like a heartbeat ('heartbeat', 'qrs', 'R')"
        )
    return slice(None), f"The events named {names[0]!r} were taken for heartbeats."


def _in_each_unit(
    heading: str, values: np.ndarray, width: int, raw: mne.io.BaseRaw
) -> list[Reading]:
    named = next((u for u, word in _UNITS.items() if word.search(heading.lower())), "")
    whole = (values == np.round(values)).all()
    sfreq = raw.info["sfreq"]
    options = []
    # Whole seconds beside other columns are a row count, or half of "1,25".
    if named == "seconds" or not (whole and width > 1):
        options.append(Reading("seconds", values))
    options += [
        Reading("milliseconds", values / 1e3),
        Reading("samples", values / sfreq),
    ]
    if named:
        options = [option for option in options if option.unit == named]
    if raw.first_samp and named in ("", "samples"):  # as in MNE's events
        shifted = (values - raw.first_samp) / sfreq
        options.append(Reading("samples that include first_samp", shifted))
    return options


def _has_heart_rate(times: np.ndarray) -> bool:
    return bool(_INTERVALS[0] <= np.median(np.diff(times)) <= _INTERVALS[1])


def _no_heart_rate(values: np.ndarray, options: list[Reading]) -> str:
    units = " or ".join(option.unit for option in options)
    return (
        f"its values are about {np.median(np.diff(values)):.4g} apart, which as "
        f"{units} is no heart rate (30 to 180 a minute)"
    )


def _outside(reading: Reading, duration: float) -> str:
    first, last = reading.times[[0, -1]]
    if first >= -_MARGIN and last <= duration + _MARGIN:
        return ""
    return (
        f"read as {reading.unit}, its beats run from {first:.1f} to {last:.1f} s, "
        f"outside the recording's {duration:.1f} s, so it may belong to another one"
    )


def _same(one: Reading, other: Reading) -> bool:
    if len(one.times) != len(other.times):
        return False
    return bool(np.abs(one.times - other.times).max() < _SAME)


def _locked_share(times: np.ndarray, raw: mne.io.BaseRaw) -> float:
    """Give the power of the beat-locked average, in units of what chance leaves."""
    picks = pick_channels(raw.info, roles=("eeg", "ecg"))
    length = round(0.6 * raw.info["sfreq"])
    starts = np.round((times - 0.1) * raw.info["sfreq"]).astype(int)
    starts = starts[(starts >= 0) & (starts + length <= raw.n_times)][:300]
    if not len(picks) or len(starts) < _LEAST_BEATS:
        return 0.0
    beats = np.stack([raw.get_data(picks, start, start + length) for start in starts])
    beats -= beats.mean(axis=-1, keepdims=True)
    power = np.mean(beats**2, axis=(0, 2))
    locked = np.mean(beats.mean(axis=0) ** 2, axis=-1) / np.where(power > 0, power, 1)
    return float(len(starts) * locked.mean())
