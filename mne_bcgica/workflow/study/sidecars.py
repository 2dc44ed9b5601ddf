"""The sidecars of a recording: finding them, and what they tell the cleaning."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from ...core.channels import list_names
from ...core.log import warn
from ...io.common import retype
from ...io.markers import (
    BRAINVISION_JOIN,
    EDGE,
    EEGLAB_JOIN,
    Marker,
    add_markers,
    markers,
)
from ...io.text import decode_lines

NA = "n/a"
CHANNEL_TYPES = {
    "TRIG": "stim",
    "TEMP": "temperature",
    "VEOG": "eog",
    "HEOG": "eog",
} | {
    kind.upper(): kind
    for kind in ("eeg", "ecg", "eog", "emg", "seeg", "ecog", "dbs", "resp", "gsr")
}
_PLACES = ("electrodes.tsv", "electrodes.json", "coordsystem.json")
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_FORWARD_X = ("CTF", "4DBti", "KitYokogawa", "EEGLAB", "EEGLAB-HJ")  # and y to the left
_HEAD = ("CapTrak", "ElektaNeuromag", "NeuromagElektaMEGIN", "ChietiItab")


@dataclass
class Tsv:
    """A BIDS table, every cell as the text that it was."""

    columns: list[str]
    rows: list[dict[str, str]]

    def text(self) -> str:
        """Give the file's content."""
        cells = ([row.get(key, NA) for key in self.columns] for row in self.rows)
        return "".join("\t".join(line) + "\n" for line in (self.columns, *cells))


def read_tsv(path: Path, *required: str) -> Tsv:
    """Read a table, and refuse one that is broken."""
    lines = [x.split("\t") for x in decode_lines(path.read_bytes()) if x.strip()]
    columns = [heading.strip() for heading in lines[0]] if lines else list(required)
    while columns and not columns[-1]:  # a spreadsheet's empty columns
        columns.pop()
    faults = [f"it has no column {key!r}" for key in required if key not in columns]
    faults += ["two columns have one name"] * (len(set(columns)) < len(columns))
    faults += [
        f"row {number} has more cells than there are columns"
        for number, cells in enumerate(lines[1:], start=1)
        if any(map(str.strip, cells[len(columns) :]))
    ]
    if faults:
        raise _broken(path, faults[0])
    rows = (zip(columns, cells, strict=False) for cells in lines[1:])
    blank = dict.fromkeys(columns, NA)
    return Tsv(columns, [blank | {key: x for key, x in row if x} for row in rows])


def read_sidecar(path: Path) -> dict[str, Any]:
    """Read a JSON sidecar, and refuse one that is broken."""
    try:
        content = json.loads("\n".join(decode_lines(path.read_bytes())))
    except ValueError as error:
        raise _broken(path, str(error)) from None
    if not isinstance(content, dict):
        raise _broken(path, "it is no JSON object")
    return content


def _broken(path: Path, fault: str) -> ValueError:
    return ValueError(
        f"Cannot read {path}: {fault}. Check the data set with the BIDS validator."
    )


def number(cell: object) -> float:
    """Give a cell's value, or NaN."""
    try:
        return float(str(cell).replace(",", "."))
    except ValueError:
        return np.nan


def entities(path: Path) -> dict[str, str]:
    """Give the key-value pairs of a file's name."""
    return dict(re.findall(r"([a-z]+)-([^_]+)_", path.name))


def sidecar_files(source: Path, root: Path) -> dict[str, list[Path]]:
    """Give, by ending, the files that apply to a recording: the most general first.

    By BIDS's inheritance principle, such a file is beside the recording or above it,
    and has no entity that the recording lacks. Electrodes may add a space.
    """
    own = entities(source).items()
    found: dict[str, list[Path]] = {
        ending: []
        for ending in (
            *("eeg.json", "channels.tsv", "channels.json", "events.tsv"),
            *("events.json", *_PLACES),
        )
    }
    for folder in reversed(source.relative_to(root).parents):
        files = sorted(
            (root / folder).glob("[!.]*"), key=lambda x: (len(entities(x)), x)
        )
        for path in files:
            ending, named = path.name.rpartition("_")[2], entities(path)
            if ending in _PLACES:
                named.pop("space", None)
            # A copy such as "old_events.tsv" has a part that is no entity.
            regular = path.name.count("_") == len(entities(path))
            if ending in found and regular and named.items() <= own:
                found[ending].append(path)
    return found


class Sidecars:
    """What a data set says of one recording."""

    def __init__(self, source: Path, root: Path) -> None:
        self.root = root
        self.files = sidecar_files(source, root)
        self.fields = self.merged("eeg.json")
        self.channels = self._nearest("channels.tsv", "name", "type")
        self.events = self._nearest("events.tsv", "onset")
        self.places = [path for ending in _PLACES for path in self.files[ending]]

    def merged(self, ending: str) -> dict[str, Any]:
        """Give the keys of all JSON files that apply; the nearest has the last word."""
        contents = map(read_sidecar, self.files[ending])
        return {key: x for content in contents for key, x in content.items()}

    def _nearest(self, ending: str, *required: str) -> Tsv | None:
        return (
            read_tsv(self.files[ending][-1], *required) if self.files[ending] else None
        )

    def naming_column(self) -> str | None:
        """Give the column of ``events.tsv`` by which mne-bids names the events."""
        table = self.events or Tsv([], [])
        there = [x for x in ("trial_type", "stim_type", "value") if x in table.columns]
        filled = [key for key in there if any(row[key] != NA for row in table.rows)]
        return next(iter(filled + there), None)

    def apply(self, raw: mne.io.BaseRaw) -> list[Marker]:
        """Give ``raw`` its channels' types, states and places, and the table's events.

        Those may name volumes, bad spans and joins. They are only lent, for the
        cleaning, and are returned here so that the output's markers can do without.
        """
        if self.channels:
            self._apply_channels(raw, self.channels)
        if (mains := number(self.fields.get("PowerLineFrequency"))) > 0:
            raw.info["line_freq"] = mains
        if (montage := self._montage()) is not None:
            raw.set_montage(montage, on_missing="ignore", verbose="error")
        add_markers(raw, lent := self.new_events(raw))
        return lent

    def _apply_channels(self, raw: mne.io.BaseRaw, table: Tsv) -> None:
        rows = {row["name"].strip(): row for row in table.rows}
        path = self.files["channels.tsv"][-1]
        if strange := [name for name in rows if name not in raw.ch_names]:
            fault = f"the recording has no channel {list_names(strange)}"
            if set(raw.ch_names) - set(rows):  # they may be these, by other names
                raise _broken(path, fault)
            warn(f"{path.name} does not fit: {fault}. Those rows were left out.")
        rows = {name: row for name, row in rows.items() if name in raw.ch_names}
        kinds = {name: row["type"].strip().upper() for name, row in rows.items()}
        known = {name: kind for name, kind in kinds.items() if kind != NA.upper()}
        retype(raw, {name: CHANNEL_TYPES.get(x, "misc") for name, x in known.items()})
        states = {name: x.get("status", NA).strip().lower() for name, x in rows.items()}
        raw.info["bads"] = [
            name
            for name in raw.ch_names
            if states.get(name) == "bad"
            or (name in raw.info["bads"] and states.get(name) != "good")
        ]

    def _montage(self) -> mne.channels.DigMontage | None:
        """Give the first set of electrodes that can be placed on MNE's head."""
        for path in reversed(self.files["electrodes.tsv"]):
            space = entities(path).get("space")
            system: dict[str, Any] = {}
            for file in self.files["coordsystem.json"]:
                if entities(file).get("space") in (space, None):
                    system |= read_sidecar(file)
            scale = _METRES.get(str(system.get("EEGCoordinateUnits")))
            frame = system.get("EEGCoordinateSystem")
            rows = read_tsv(path, "name", "x", "y", "z").rows
            xyz = {x["name"]: np.array([number(x[key]) for key in "xyz"]) for x in rows}
            xyz = {name: x for name, x in xyz.items() if np.isfinite(x).all()}
            if not scale or not xyz:
                continue
            if frame in _FORWARD_X:
                xyz = {name: x[[1, 0, 2]] * [-1, 1, 1] for name, x in xyz.items()}
            placed = {name: scale * x for name, x in xyz.items()}
            if frame in (*_FORWARD_X, *_HEAD):
                return mne.channels.make_dig_montage(placed, coord_frame="head")
            points = system.get("AnatomicalLandmarkCoordinates", {})
            alike = system.get("AnatomicalLandmarkCoordinateSystem") == frame
            size = _METRES.get(str(system.get("AnatomicalLandmarkCoordinateUnits")))
            if alike and size and {"NAS", "LPA", "RPA"} <= set(points):
                landmarks = (size * np.array(points[x]) for x in ("NAS", "LPA", "RPA"))
                return mne.channels.make_dig_montage(placed, *landmarks)
        return None

    def new_events(self, raw: mne.io.BaseRaw) -> list[Marker]:
        """Give the table's events that ``raw`` has no marker of that name for."""
        column, sfreq = self.naming_column(), raw.info["sfreq"]
        there = {
            (round(marker.onset * sfreq) + off, name)
            for marker in markers(raw)
            for name in (marker.name, marker.name.removeprefix("Comment/"))
            for off in (-1, 0, 1)
        }
        new = []
        for row in self.events.rows if self.events and column else ():
            onset, name = number(row["onset"]), row[column or ""].strip()
            end = onset + np.nan_to_num(number(row.get("duration")))
            if name in (EEGLAB_JOIN, BRAINVISION_JOIN):
                name, end = EDGE, onset
            if name != NA and end >= 0 and onset < raw.duration:
                onset, end = max(onset, 0.0), min(float(end), raw.duration)
                if (round(onset * sfreq), name) not in there:
                    new.append(Marker(onset, end - onset, name, (), {}))
        return new
