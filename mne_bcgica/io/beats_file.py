"""The ``--beats`` file: which of its numbers are the beats, and in what unit."""

import re
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import mne
import numpy as np

from ..core.channels import pick_channels
from ..core.log import warn
from .beat_rows import beat_rows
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
_HEADING = re.compile(
    r"tim|onset|laten|pos|ind|beat|peak|puls|heart|cardi|qrs|e[ck]g|bcg|zeit|temps"
    r"|tiempo|^0?$|(?<![a-z])(?:r|t)(?![a-z\d])"
)
_ANNOTATIONS = {"onset", "duration", "description"}
_DATE = re.compile(r'(?<![^"])\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d:\d\d(?:\.\d+)?)?')
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_CURE = (
    "Give one column of beat times, counted from the start of the recording, under "
    "the heading 'seconds', 'milliseconds' or 'samples'."
)


@dataclass
class Reading:
    """What a beats file may mean."""

    unit: str
    times: np.ndarray  # seconds on raw.times
    caveats: list[str] = field(default_factory=list)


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
    lines, dated = _dates_to_seconds(lines, raw)
    tables = read_tables(lines)
    # A BIDS events file leaves no doubt of its layout or unit.
    bids = [t for t in tables if {"onset", "duration"} & _headings(t) and t.width > 1]
    readings: list[Reading] = []
    complaints = [(0, f"it lists fewer than {_LEAST_BEATS} beats")]
    for table in [t for t in bids if "onset" in _headings(t)] or tables:
        for heading, values, caveats in _candidates(table):
            options = _in_each_unit(heading, values, table.width, raw)
            # MNE's annotations count from the start of the uncropped recording.
            if raw.first_samp and (dated or _headings(table) >= _ANNOTATIONS):
                late = Reading(
                    "seconds that include first_time", values - raw.first_time
                )
                options = [late] if dated else [*options, late]
            paced = [option for option in options if _has_heart_rate(option.times)]
            for option in paced:
                if complaint := _outside(option, raw.duration):
                    complaints.append((2, complaint))
                elif not any(_same(option, other) for other in readings):
                    readings.append(Reading(option.unit, option.times, caveats))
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
    for caveat in best.caveats:
        warn(caveat)
    if np.ptp(best.times) < _LEAST_COVER * raw.duration:
        warn(
            f"Read as {best.unit}, the beats cover only {best.times[0]:.0f} to "
            f"{best.times[-1]:.0f} s of the recording's {raw.duration:.0f} s. Check "
            "that the file is whole, and that this is its unit."
        )
    return Reading(best.unit, times)


def _headings(table: Table) -> set[str]:
    return {heading.lower() for heading in table.headings}


def _dates_to_seconds(lines: list[str], raw: mne.io.BaseRaw) -> tuple[list[str], bool]:
    """Undo the dates of ``Annotations.save``; tell if they were a recording's own."""
    origins = set()

    def seconds(match: re.Match[str]) -> str:
        moment = datetime.fromisoformat(match[0]).replace(tzinfo=UTC)
        # Annotations that have no date are saved as of 1970.
        origin = _EPOCH if moment.year == _EPOCH.year else raw.info["meas_date"]
        if origin is None:
            raise ValueError("its onsets are dates, and the recording has no date")
        origins.add(origin)
        return f"{(moment - origin).total_seconds():.6f}"

    if not lines[0].replace('"', "").startswith("onset"):
        return lines, False
    return [_DATE.sub(seconds, line) for line in lines], bool(origins - {_EPOCH})


def _candidates(table: Table) -> list[tuple[str, np.ndarray, list[str]]]:
    """Give the heading and values of each column that may list the beats."""
    rows, doubts = beat_rows(table)
    onsets = [column for column in table.columns if column[0].lower() == "onset"]
    found = []
    for heading, numbers in onsets or table.columns:
        values = numbers[rows]
        caveats = doubts + _skipped(heading, values)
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
            found.append(("seconds" if bids else heading, np.unique(values), caveats))
    return [item for item in found if len(item[1]) >= _LEAST_BEATS]


def _skipped(heading: str, values: np.ndarray) -> list[str]:
    """Say which cells of a column were not numbers, and may have been beats."""
    caveats = []
    if not any(word.search(heading.lower()) for word in (_HEADING, *_UNITS.values())):
        caveats.append(
            f"{heading[:40]!r} in the beats file is no number, and was taken for a "
            "heading. If it stands for a beat, that beat is missing."
        )
    # Those at the end are only a column that is shorter than its neighbour.
    if count := np.trim_zeros(~np.isnan(values), "b").tolist().count(False):
        caveats.append(f"The beats file gives no time in {count} of its rows.")
    return caveats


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
