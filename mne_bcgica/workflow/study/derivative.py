"""The sidecars of a cleaned recording: the input's, less what cleaning made untrue."""

import re
from pathlib import Path
from typing import Any

import mne
import numpy as np

from ...core.channels import channel_roles
from ...io.details import channel_units, details_of, volts_in
from ...io.markers import Marker, markers
from ...io.staging import staged, write_text
from ...io.text import one_line
from .bids import beside, write_json
from .sidecars import CHANNEL_TYPES, NA, Sidecars, Tsv, entities, number, read_sidecar

_BIDS_TYPES = {kind: name for name, kind in CHANNEL_TYPES.items()}
_SKIP = "BAD_ACQ_SKIP"  # the one marker of a file that mne-bids keeps beside a table
_SPAN_LEVEL = "A span that is not to be analysed."


def describe_output(
    raw: mne.io.BaseRaw, sidecars: Sidecars, output: Path
) -> dict[str, Any]:
    """Give the fields of the EEG sidecar, with those that BIDS asks for."""
    references = set(details_of(raw.info).references.values())
    roles = channel_roles(raw.info).tolist()
    defaults = {
        "TaskName": entities(output).get("task", NA),
        "EEGReference": references.pop() if len(references) == 1 else NA,
        "PowerLineFrequency": raw.info["line_freq"] or NA,
        "SoftwareFilters": NA,
    } | {
        f"{x.upper()}ChannelCount": roles.count(x) for x in ("eeg", "ecg", "eog", "emg")
    }
    timing = {"SamplingFrequency": raw.info["sfreq"], "RecordingDuration": raw.duration}
    return defaults | _relinked(sidecars.fields) | timing


def write_sidecars(
    raw: mne.io.BaseRaw,
    sidecars: Sidecars,
    output: Path,
    output_root: Path,
    input_rate: float,
    found: list[Marker],
) -> list[Path]:
    """Write all but the EEG sidecar, and give the files. ``found`` are bad spans."""
    events, legend = _events(raw, sidecars, input_rate, found)
    tables = {
        "channels": _channels(raw, sidecars.channels, input_rate),
        "events": events,
    }
    legends = {"channels": sidecars.merged("channels.json"), "events": legend}
    written = []
    for name, table in tables.items():
        written.append(beside(output, f"{name}.tsv"))
        write_text(written[-1], table.text())
        beside(output, f"{name}.json").unlink(missing_ok=True)
        if legends[name]:
            written.append(beside(output, f"{name}.json"))
            write_json(written[-1], _relinked(legends[name]))
    for path in sidecars.places:  # runs share these, so each keeps its name and level
        folder = output_root / path.parent.relative_to(sidecars.root)
        written.append(folder / re.sub(r"_desc-[^_]*", "", path.name))
        content = read_sidecar(path) if path.suffix == ".json" else {}
        if _relinked(content) != content:
            write_json(written[-1], _relinked(content))
            continue
        with staged(written[-1:], overwrite=True) as (place,):
            place.write_bytes(path.read_bytes())
    return written


def _relinked(value: Any, key: str = "") -> Any:
    """Make links into the input data set hold from the derivative."""
    match value:
        case dict():
            return {name: _relinked(item, name) for name, item in value.items()}
        case list():
            return [_relinked(item, key) for item in value]
        case str() if value.startswith("bids::") or (
            key == "IntendedFor" and value.startswith("sub-")
        ):
            return "bids:raw:" + value.removeprefix("bids::")
    return value


def _channels(raw: mne.io.BaseRaw, given: Tsv | None, input_rate: float) -> Tsv:
    info = raw.info
    columns = given.columns if given else ["name", "type", "units", "status"]
    needed = ["units", *["status"] * bool(info["bads"])]
    columns = list(dict.fromkeys([*columns, *needed]))
    earlier = {row["name"].strip(): row for row in given.rows} if given else {}
    rows = []
    for name, role, unit in zip(
        info.ch_names, channel_roles(info), channel_units(info), strict=True
    ):
        row = {
            "name": one_line(name),
            "type": _BIDS_TYPES.get(role, "MISC"),
            "units": unit.label or NA,
            "status": "good",
        } | earlier.get(name, {})
        if name in info["bads"]:
            row["status"] = "bad"
        if volts_in(unit.label) and volts_in(row["units"]) not in (
            None,
            volts_in(unit.label),
        ):
            row["units"] = unit.label
        if number(row.get("sampling_frequency")) != info["sfreq"]:
            row["sampling_frequency"] = str(info["sfreq"])
        nyquist = info["sfreq"] / 2
        filtered = info["sfreq"] < input_rate and role != "stim"
        if filtered and not number(row.get("high_cutoff")) <= nyquist:
            row["high_cutoff"] = str(nyquist)
        rows.append(row)
    return Tsv(columns, rows)


def _events(
    raw: mne.io.BaseRaw, sidecars: Sidecars, input_rate: float, found: list[Marker]
) -> tuple[Tsv, dict[str, Any]]:
    """Give the table and its legend."""
    legend, sfreq = sidecars.merged("events.json"), raw.info["sfreq"]
    if sidecars.events is None:
        # Even with no rows: or mne-bids would give this run the events of another.
        rows = [_row(marker, "trial_type") for marker in markers(raw)]
        columns = ["onset", "duration", "trial_type", *(x for row in rows for x in row)]
        return Tsv(list(dict.fromkeys(columns)), rows), legend

    rows = [dict(row) for row in sidecars.events.rows]
    if sfreq != input_rate:
        _resample(rows, input_rate, sfreq)
    # mne-bids reads the table in place of the markers, so bad spans must be in it.
    if column := sidecars.naming_column():
        listed = {row[column] for row in rows}
        skips = [x for x in markers(raw) if x.name == _SKIP and _SKIP not in listed]
        for span in {x[:3]: x for x in found + skips}.values():
            later = (i for i, x in enumerate(rows) if number(x["onset"]) > span.onset)
            row = _row(span._replace(fields={}), column)
            row["sample"] = str(round(span.onset * sfreq))
            rows.insert(next(later, len(rows)), row)
            if isinstance(levels := legend.get(column, {}).get("Levels"), dict):
                levels.setdefault(span.name, _SPAN_LEVEL)
    return Tsv(sidecars.events.columns, rows), legend


def _resample(rows: list[dict[str, str]], before: float, after: float) -> None:
    """Count ``sample`` at the new rate, from 0 or from 1 as the table does."""
    counted = [row for row in rows if np.isfinite(number(row.get("sample")))]
    extra = [number(x["sample"]) - number(x["onset"]) * before for x in counted]
    first = int(bool(counted) and all(abs(x - 1) < 0.5 for x in extra))
    for row, off in zip(counted, extra, strict=True):
        # By the onset where the two agree, so that they still round alike.
        onset = number(row["onset"])
        time = onset if abs(off - first) <= 1 else number(row["sample"]) / before
        row["sample"] = str(round(time * after) + first)


def _row(marker: Marker, column: str) -> dict[str, str]:
    cells = {"onset": round(marker.onset, 6), "duration": round(marker.duration, 6)}
    fields = marker.fields | cells | {column: marker.name}
    fields.pop("sample", None)  # of the input
    return {
        one_line(key): one_line(x)
        for key, x in fields.items()
        if x not in (None, "") and x == x
    }
