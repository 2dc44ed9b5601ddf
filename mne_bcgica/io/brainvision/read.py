"""Reading BrainVision files as recorders and people save them."""

import re
import tempfile
from datetime import UTC, datetime
from pathlib import Path, PureWindowsPath

import mne
import numpy as np

from ...core.log import warn
from ..common import cut_off
from ..details import Details, attach_details, file_unit
from ..limits import check_channels, check_rate
from ..markers import BRAINVISION_JOIN, Marker, set_markers
from ..text import decode_lines
from .write import DATE, FORMAT, TITLE, write_lines

_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
_MOST_TEXT_BYTES = 200_000_000  # five million markers
# Greek mu, and the micro sign after a wrong turn through UTF-8, Shift JIS, GBK or
# a code page without it. MNE would take each for a unit that is not a voltage.
_MICROVOLTS = re.compile(r",\s*(?:[μµu?\ufffd]|Âµ|Î¼|ƒÊ|¦Ì)V\s*(?=,|$)")
_MARKER = re.compile(r"Mk\d+=([^,]*),[^,]*,\s*(\d+)\s*,[^,]*(?:,.*)?")


def brainvision_files(path: Path) -> list[Path]:
    """Give the data file and the marker file that a header stands for."""
    lines = _read_lines(path, "Header")
    named = (("DataFile", ".eeg"), ("MarkerFile", ".vmrk"))
    return [_locate(path, _value(lines, key), suffix) for key, suffix in named]


def read_brainvision(path: Path) -> mne.io.BaseRaw:
    """Open a recording with all that its header and markers say."""
    lines = _read_lines(path, "Header")
    data_file, marker_file = brainvision_files(path)
    n_channels = int(_number(path, lines, "NumberOfChannels"))
    check_channels(path, n_channels)
    sfreq = 1e6 / _number(path, lines, "SamplingInterval")
    check_rate(path, sfreq)
    n_times = _count_samples(path, lines, data_file, n_channels)
    named = _base_name(_value(lines, "DataFile")).replace("$b", path.stem)
    if data_file.name.lower() != named.lower():
        warn(
            f"{path.name} names the data file {named}, which is "
            f"missing. {data_file.name} was read instead, as the files seem renamed."
        )

    marks = []
    if marker_file.is_file():
        marks = _read_lines(marker_file, "Marker")
        _check_markers(marker_file, marks, data_file, n_times, sfreq)
    elif _value(lines, "MarkerFile"):
        warn(f"The marker file {marker_file.name} is missing: there are no markers.")

    end = lines.index("[Comment]") if "[Comment]" in lines else len(lines)
    fields = [_tidy(line) for line in _without_blank_places(lines[:end])]
    try:
        raw = _open(fields + lines[end:], data_file)
    except (AssertionError, IndexError, TypeError, ValueError):
        raw = _open(fields, data_file)
        mne.utils.warn(
            f"The table of filters in {path.name} does not fit its channels, which "
            "may have been renamed or removed. The filter settings are not known."
        )
    attach_details(raw.info, _details(raw.info, fields, lines[end + 1 :]))
    _add_markers(raw, marks)
    return raw


def _open(lines: list[str], data_file: Path) -> mne.io.BaseRaw:
    """Have MNE read a tidy copy of the header, with no markers."""
    lines = [x for x in lines if not re.match("(?i)(codepage|datafile|markerfile)=", x)]
    at = 1 + [line.lower() for line in lines].index("[common infos]")
    files = [f"DataFile={data_file.absolute()}", "MarkerFile=none.vmrk"]
    lines[at:at] = ["Codepage=UTF-8", *files]
    with tempfile.TemporaryDirectory() as folder:
        write_lines(Path(folder, "none.vmrk"), [TITLE.format("Marker", ",")])
        write_lines(Path(folder, "tidy.vhdr"), lines)
        return mne.io.read_raw_brainvision(Path(folder, "tidy.vhdr"))


def _cells(line: str, count: int) -> list[str]:
    """Give the first fields of an entry; those left out are empty."""
    cells = [cell.replace(r"\1", ",") for cell in line.partition("=")[2].split(",")]
    return [*cells, *[""] * count][:count]


def _section(lines: list[str], title: str) -> range:
    """Give the indices of a section's lines, its title included."""
    if title not in lines:
        return range(0)
    start = lines.index(title)
    later = (i for i in range(start + 1, len(lines)) if lines[i].startswith("["))
    return range(start, next(later, len(lines)))


def _details(info: mne.Info, fields: list[str], comment: list[str]) -> Details:
    details = Details(FORMAT)
    for index in _section(fields, "[Channel Infos]"):
        number = re.match(r"(?i)ch(\d+)=", fields[index])
        if number and int(number[1]) <= info["nchan"]:
            channel = info["chs"][int(number[1]) - 1]
            _, reference, _, label = _cells(fields[index], 4)
            unit = file_unit(label or "µV", 1 / channel["range"])
            details.units[channel["ch_name"]] = unit
            if reference:
                details.references[channel["ch_name"]] = reference
    if any(comment):
        details.header["comment"] = comment
        details.own.append("the header's comment (amplifier setup, impedances)")
    return details


def _add_markers(raw: mne.io.BaseRaw, lines: list[str]) -> None:
    """Read the markers with their channels and dates, which MNE passes over."""
    sfreq, found = raw.info["sfreq"], []
    for line in filter(_MARKER.fullmatch, lines):
        kind, label, *cells = _cells(line, 7)
        place, size, channel, date, visible = (cell.strip() for cell in cells)
        name, onset = f"{kind}/{label}", (int(place) - 1) / sfreq
        if kind == "New Segment" and int(place) <= 1:
            raw.set_meas_date(_date(date))
            if name == BRAINVISION_JOIN:
                continue
        # Not as ch_names: MNE deletes such a marker when its channel is dropped.
        own = channel.isdecimal() and 0 < int(channel) <= len(raw.ch_names)
        fields = {
            "channel": raw.ch_names[int(channel) - 1] if own else "",
            "date": date.strip("0") and date,
            "visible": visible,
        }
        duration = int(size) / sfreq if size.isdecimal() else 0.0
        fields = {key: value for key, value in fields.items() if value}
        found.append(Marker(onset, duration, name, (), fields))
    set_markers(raw, found)


def _date(text: str) -> datetime | None:
    try:
        return datetime.strptime(text, DATE).replace(tzinfo=UTC)
    except ValueError:
        return None


def _read_lines(path: Path, kind: str) -> list[str]:
    too_long = path.stat().st_size > _MOST_TEXT_BYTES
    lines = [] if too_long else [x.strip() for x in decode_lines(path.read_bytes())]
    if not any(line.lower() in ("[common infos]", "[marker infos]") for line in lines):
        raise ValueError(
            f"{path} is empty, damaged or not a BrainVision {kind.lower()} file. Copy "
            "it again from its source."
        )
    first = next(i for i, line in enumerate(lines) if line.startswith("["))
    rest = (re.sub(r"^(\w+)\s*=\s*", r"\1=", line) for line in lines[first:])
    return [TITLE.format(kind, ""), *rest]


def _without_blank_places(lines: list[str]) -> list[str]:
    """Drop coordinates that are all zero, for which MNE makes every channel misc."""
    section = _section(lines, "[Coordinates]")
    placed = any(re.match(r"Ch\d+=.*[1-9]", lines[index]) for index in section)
    return lines if placed else lines[: section.start] + lines[section.stop :]


def _tidy(line: str) -> str:
    if line.lower().startswith("samplinginterval="):
        return line.replace(",", ".")
    return _MICROVOLTS.sub(",µV", line) if re.match(r"(?i)ch\d+=", line) else line


def _value(lines: list[str], key: str) -> str:
    found = (
        x.partition("=")[2] for x in lines if x.lower().startswith(f"{key}=".lower())
    )
    return next(found, "")


def _number(path: Path, lines: list[str], key: str) -> float:
    try:
        number = float(_value(lines, key).replace(",", "."))
    except ValueError:
        number = np.nan
    if not 0 < number < np.inf:
        raise ValueError(
            f"The header {path} is damaged or cut off: {key} is "
            f"{_value(lines, key) or 'missing'}. Copy it again, or mend that line."
        )
    return number


def _base_name(name: str) -> str:
    return PureWindowsPath(name).name


def _locate(header: Path, name: str, suffix: str) -> Path:
    """Find a file that was named on Windows, or renamed along with its header."""
    name = name.replace("$b", header.stem)  # the format's word for the header's name
    if name and (header.parent / name).is_file():
        return header.parent / name
    there = {file.name.lower(): file for file in header.parent.iterdir()}
    renamed = header.stem + (PureWindowsPath(name).suffix or suffix)
    found = there.get(_base_name(name).lower()) or there.get(renamed.lower())
    return found or header.parent / (_base_name(name) or renamed)


def _count_samples(header: Path, lines: list[str], data: Path, width: int) -> float:
    """Check the data file. The length of one that is text is not known yet."""
    if not data.is_file():
        raise FileNotFoundError(
            f"The data file {data.name} of {header} is missing. Put it in the same "
            "folder, or mend the header's DataFile line."
        )
    if not (size := data.stat().st_size):
        raise ValueError(f"The data file {data} is empty. Copy it again.")
    if _value(lines, "UseBigEndianOrder").upper() == "YES":
        raise ValueError(
            f"{data} has big-endian samples, which MNE cannot read. Export it again "
            "in PC (little-endian) order."
        )
    if not (sample_bytes := _SAMPLE_BYTES.get(_value(lines, "BinaryFormat"))):
        return np.inf
    n_times, rest = divmod(size, width * sample_bytes)
    if rest:
        raise cut_off(data, f"it ends in the middle of a sample of {width} channels")
    if (stated := _value(lines, "DataPoints")).isdecimal() and int(stated) > n_times:
        raise cut_off(data, f"it has {n_times} of the {stated} samples in its header")
    return n_times


def _check_markers(
    path: Path, lines: list[str], data: Path, n_times: float, sfreq: float
) -> None:
    late = {}
    for line in lines:
        if marker := _MARKER.fullmatch(line):
            if int(marker[2]) > n_times + sfreq:
                late[marker[1]] = int(marker[2])
        elif re.match(r"Mk\d", line):
            raise ValueError(
                f"The marker file {path} is damaged or cut off at {line[:60]!r}. "
                "Copy it again, or mend or delete that line."
            )
    if not late:
        return
    evidence = (
        f"it ends at {n_times / sfreq:.1f} s, but the markers in {path.name} go on "
        f"to {max(late.values()) / sfreq:.1f} s"
    )
    # The amplifier's clock check marks no event, so none of the experiment is lost.
    if late.keys() == {"SyncStatus"}:
        warn(f"{data.name} may be cut off: {evidence}.")
    else:
        cure = "If the recording did end there, delete the later markers."
        raise ValueError(f"{cut_off(data, evidence)} {cure}")
