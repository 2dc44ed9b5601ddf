"""BrainVision: a header, a marker file and a data file."""

import re
import tempfile
from pathlib import Path, PureWindowsPath

import mne
import numpy as np

from ..core.channels import channel_roles
from ..core.log import warn
from .common import chunks, cut_off, markers, microvolt_scales, positions
from .limits import check_channels, check_rate
from .text import decode_lines, one_line

_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
_MOST_TEXT_BYTES = 200_000_000  # five million markers
# Greek mu, and the micro sign after a wrong turn through UTF-8, Shift JIS, GBK or
# a code page without it. MNE would take each for a unit that is not a voltage.
_MICROVOLTS = re.compile(r",\s*(?:[μµu?\ufffd]|Âµ|Î¼|ƒÊ|¦Ì)V\s*(?=,|$)")
_MARKER = re.compile(r"Mk\d+=([^,]*),[^,]*,\s*(\d+)\s*,[^,]*(?:,.*)?")
_TITLE = "Brain Vision Data Exchange {} File{} Version 1.0"


def brainvision_files(path: Path) -> list[Path]:
    """Give the data file and the marker file that a header stands for."""
    lines = _read_lines(path, "Header")
    named = (("DataFile", ".eeg"), ("MarkerFile", ".vmrk"))
    return [_locate(path, _value(lines, key), suffix) for key, suffix in named]


def read_brainvision(path: Path) -> mne.io.BaseRaw:
    """Open a recording through tidy copies of its header and markers."""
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

    with tempfile.TemporaryDirectory() as folder:
        header, marks = Path(folder) / "tidy.vhdr", Path(folder) / "tidy.vmrk"
        overrides = {"data_fname": data_file.absolute(), "marker_fname": False}
        if marker_file.is_file():
            marker_lines = _read_lines(marker_file, "Marker")
            _check_markers(marker_file, marker_lines, data_file, n_times, sfreq)
            _write_lines(marks, marker_lines)
            overrides["marker_fname"] = marks
        elif _value(lines, "MarkerFile"):
            warn(
                f"The marker file {marker_file.name} is missing: there are no markers."
            )
        _write_lines(header, [_tidy(line) for line in _without_blank_places(lines)])
        return mne.io.read_raw_brainvision(header, overrides=overrides)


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
    return [
        _TITLE.format(kind, ""),
        *("Codepage=UTF-8" if x.lower().startswith("codepage=") else x for x in rest),
    ]


def _write_lines(path: Path, lines: list[str]) -> None:
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\r\n")


def _without_blank_places(lines: list[str]) -> list[str]:
    """Drop coordinates that are all zero, for which MNE makes every channel misc."""
    if "[Coordinates]" not in lines:
        return lines
    start = lines.index("[Coordinates]")
    sections = (i for i in range(start + 1, len(lines)) if lines[i].startswith("["))
    stop = next(sections, len(lines))
    placed = any(re.match(r"Ch\d+=.*[1-9]", line) for line in lines[start:stop])
    return lines if placed else lines[:start] + lines[stop:]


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


def write_brainvision(raw: mne.io.BaseRaw, path: Path) -> list[str]:
    """Write 32-bit floats, and give what the format could not hold.

    MNE's exporter needs three more copies of the data, and turns every marker but
    stimuli and responses into a comment, bad spans included.
    """
    data_file, marker_file = path.with_suffix(".eeg"), path.with_suffix(".vmrk")
    scales = microvolt_scales(raw.info)
    with data_file.open("wb") as stream:
        for chunk in chunks(raw):
            stream.write((chunk.T * scales).astype("<f4").tobytes())

    common = ["", "[Common Infos]", "Codepage=UTF-8", f"DataFile={data_file.name}"]
    entries, shift = _marker_entries(raw)
    marks = [f"Mk{number}={entry}" for number, entry in enumerate(entries, start=1)]
    title = _TITLE.format("Marker", ",")
    _write_lines(marker_file, [title, *common, "", "[Marker Infos]", *marks])
    channels = [
        f"Ch{i + 1}={_field(name)},,1,{'n/a' if scales[i] == 1 else 'µV'}"
        for i, name in enumerate(raw.ch_names)
    ]
    coordinates = _coordinates(raw.info)
    header = [
        *(_TITLE.format("Header", ""), *common, f"MarkerFile={marker_file.name}"),
        *("DataFormat=BINARY", "DataOrientation=MULTIPLEXED"),
        *(f"NumberOfChannels={len(scales)}", f"DataPoints={raw.n_times}"),
        f"SamplingInterval={1e6 / raw.info['sfreq']:.17g}",
        *("", "[Binary Infos]", "BinaryFormat=IEEE_FLOAT_32"),
        *("", "[Channel Infos]", *channels, *coordinates),
    ]
    _write_lines(path, header)

    lost = []
    if shift > 1e-5:
        lost.append(f"marker times between samples (they moved by up to {shift:.2g} s)")
    if np.isfinite(positions(raw.info)).any() and not coordinates:
        lost.append("positions for only some of the electrodes")
    return lost


def _field(text: str) -> str:
    return one_line(text).replace(",", r"\1")


def _marker_entries(raw: mne.io.BaseRaw) -> tuple[list[str], float]:
    """Give the markers, and the furthest that one was moved, in seconds."""
    sfreq, date = raw.info["sfreq"], raw.info["meas_date"]
    entries = ["New Segment,,1,1,0" + (f",{date:%Y%m%d%H%M%S%f}" if date else "")]
    shift = 0.0
    for onset, duration, name, channels in markers(raw):
        kind, slash, label = name.partition("/")
        if not slash:  # MNE reads "type/label", so a bad span needs a type of "Bad"
            kind = "Bad Interval" if name.lower().startswith("bad") else "Comment"
            label = name
        start = int(np.clip(round(onset * sfreq), 0, raw.n_times - 1))
        size = min(max(round(duration * sfreq), int(duration > 0)), raw.n_times - start)
        shift = max(shift, abs(start / sfreq - onset))
        for channel in [raw.ch_names.index(name) + 1 for name in channels] or [0]:
            entries.append(
                f"{_field(kind)},{_field(label)},{start + 1},{size},{channel}"
            )
    return entries, shift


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
