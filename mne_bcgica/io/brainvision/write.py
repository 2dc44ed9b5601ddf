"""Writing BrainVision files."""

from pathlib import Path

import mne
import numpy as np

from ...core.channels import channel_roles, list_names
from ..common import chunks, positions
from ..details import channel_units, details_of
from ..markers import BRAINVISION_JOIN, markers_with_joins
from ..text import one_line

FORMAT = "BrainVision"
TITLE = "Brain Vision Data Exchange {} File{} Version 1.0"
DATE = "%Y%m%d%H%M%S%f"
_SOFTWARE_FILTERS = "S o f t w a r e  F i l t e r s"


def write_brainvision(raw: mne.io.BaseRaw, path: Path) -> list[str]:
    """Write 32-bit floats, and give what the format could not hold.

    MNE's exporter needs three more copies of the data, and turns every marker but
    stimuli and responses into a comment, bad spans included.
    """
    data_file, marker_file = path.with_suffix(".eeg"), path.with_suffix(".vmrk")
    units, references = channel_units(raw.info), details_of(raw.info).references
    scales = np.array([unit.scale for unit in units])
    with data_file.open("wb") as stream:
        for chunk in chunks(raw):
            stream.write((chunk.T * scales).astype("<f4").tobytes())

    common = ["", "[Common Infos]", "Codepage=UTF-8", f"DataFile={data_file.name}"]
    entries, lost = _marker_entries(raw)
    marks = [f"Mk{number}={entry}" for number, entry in enumerate(entries, start=1)]
    title = TITLE.format("Marker", ",")
    write_lines(marker_file, [title, *common, "", "[Marker Infos]", *marks])
    channels = [
        f"Ch{i + 1}={_field(name).strip()},{_field(references.get(name, ''))},1,"
        + _field(units[i].label or "n/a")
        for i, name in enumerate(raw.ch_names)
    ]
    coordinates = _coordinates(raw.info)
    header = [
        *(TITLE.format("Header", ""), *common, f"MarkerFile={marker_file.name}"),
        *("DataFormat=BINARY", "DataOrientation=MULTIPLEXED"),
        *(f"NumberOfChannels={len(scales)}", f"DataPoints={raw.n_times}"),
        f"SamplingInterval={1e6 / raw.info['sfreq']:.17g}",
        *("", "[Binary Infos]", "BinaryFormat=IEEE_FLOAT_32"),
        *("", "[Channel Infos]", *channels, *coordinates),
        *("", "[Comment]", "", *_comment(raw.info)),
    ]
    write_lines(path, header)
    if np.isfinite(positions(raw.info)).any() and not coordinates:
        lost.append("positions for only some of the electrodes")
    return lost


def write_lines(path: Path, lines: list[str]) -> None:
    """Write a header or marker file."""
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\r\n")


def _field(text: object) -> str:
    return one_line(text).replace(",", r"\1")


def _marker_entries(raw: mne.io.BaseRaw) -> tuple[list[str], list[str]]:
    """Give the markers, and what became different about them."""
    sfreq, date = raw.info["sfreq"], raw.info["meas_date"]
    entries = ["New Segment,,1,1,0" + (f",{date:{DATE}}" if date else "")]
    numbers = {name: number for number, name in enumerate(raw.ch_names, start=1)}
    shift, comments, strange = 0.0, set(), set()
    for marker in markers_with_joins(raw, BRAINVISION_JOIN):
        kind, slash, label = marker.name.partition("/")
        start = int(np.clip(round(marker.onset * sfreq), 0, raw.n_times - 1))
        if marker.name == BRAINVISION_JOIN and not start:
            continue
        if not slash:  # MNE reads "type/label", so a bad span needs a type of "Bad"
            label = marker.name
            kind = "Bad Interval" if label.lower().startswith("bad") else "Comment"
            comments |= {label} if kind == "Comment" else set()
        least = int(marker.duration > 0 or kind == "New Segment")
        size = min(max(round(marker.duration * sfreq), least), raw.n_times - start)
        shift = max(shift, abs(start / sfreq - marker.onset))

        held = {k: x for k, x in marker.fields.items() if _holds(k, x, numbers)}
        strange |= marker.fields.keys() - held.keys()
        more = f",{held.get('date', '')},{held.get('visible', '')}".rstrip(",")
        for channel in marker.channels or [held.get("channel", "")]:
            place = f"{start + 1},{size},{numbers.get(channel, 0)}"
            entries.append(f"{_field(kind)},{_field(label)},{place}{more}")

    lost = []
    if shift > 1e-5:
        lost.append(f"marker times between samples (they moved by up to {shift:.2g} s)")
    if comments:
        names = [f"Comment/{name}" for name in sorted(comments)]
        lost.append(f"markers without a type (they are now {list_names(names)})")
    if strange:
        lost.append(f"the markers' extra fields ({list_names(sorted(strange), 20)})")
    return entries, lost


def _holds(field: str, value: object, channels: dict[str, int]) -> bool:
    """Tell whether a marker's field is one of the format's, and not its namesake."""
    match field:
        case "channel":
            return value in channels
        case "date":
            return isinstance(value, str) and value.isdecimal()
    return field == "visible" and value in ("true", "false")


def _comment(info: mne.Info) -> list[str]:
    """Give the filters in the Recorder's table, and then the input's own comment."""
    lines = [
        *("A m p l i f i e r  S e t u p", "=" * 28, "", "Channels", "--------"),
        "#     Name      Phys. Chn.    Resolution / Unit   Low Cutoff [Hz]   "
        "High Cutoff [Hz]",
    ]
    highpass = f"{info['highpass']:.9g}" if info["highpass"] else "DC"
    for index, unit in enumerate(channel_units(info)):
        name, label = one_line(info.ch_names[index]).strip(), unit.label or "n/a"
        lines.append(
            f"{index + 1:<5} {name:<9} {index + 1:<13} 1 {''.join(label.split()):<17} "
            f"{highpass:<17} {info['lowpass']:.9g}"
        )
    if earlier := details_of(info).header_for(FORMAT).get("comment"):
        # Under its usual title, MNE would take the input's table for the output's.
        lines += ["", "The header of the input, before cleaning, said:"]
        lines += [f"{x} (input)" if x == _SOFTWARE_FILTERS else x for x in earlier]
    return lines


def _coordinates(info: mne.Info) -> list[str]:
    """Give the section, unless an EEG channel would be read back as misc for it."""
    xyz = positions(info)
    eeg = xyz[channel_roles(info) == "eeg"]
    if not eeg.size or np.isnan(eeg).any():
        return []
    lines = ["", "[Coordinates]"]
    for number, (x, y, z) in enumerate(1e3 * np.nan_to_num(xyz), start=1):
        side = -1 if x < 0 else 1  # the left has negative theta, and phi stays in ±90°
        theta = side * np.degrees(np.arctan2(np.hypot(x, y), z))
        phi = np.degrees(np.arctan2(side * y, abs(x)))
        radius = np.linalg.norm([x, y, z])
        lines.append(f"Ch{number}={radius:.7g},{theta:.7g},{phi:.7g}")
    return lines
