"""Reading EDF and BDF, with the pauses and units that MNE passes over."""

import re
import warnings
from datetime import timedelta
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from ...core.channels import list_names
from ..common import cut_off, rescale, retype
from ..details import Details, attach_details, file_unit, volts_in
from ..markers import EDGE, Marker, add_markers, set_markers
from .header import BLOCK, FORMAT, Header, is_annotations, read_header

_TIMING = re.compile(r"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*)?)?")
# The spellings that MNE knows. It takes any other for volts.
_MNE_VOLTS = {"µV": 1e-6, "\x83ÊV": 1e-6, "uV": 1e-6, "mV": 1e-3}
_ARBITRARY = re.compile(r"(?i)|a\.? ?u\.?|arb.*|counts?|adc|unknown|\?+")


def read_edf(path: Path) -> mne.io.BaseRaw:
    """Open an EDF or BDF file."""
    header = read_header(path)
    if header.is_bdf != (path.suffix.lower() == ".bdf"):
        right = ".bdf" if header.is_bdf else ".edf"
        raise ValueError(
            f"{path} has the wrong extension. Rename it to end in {right}."
        )
    start, stated = BLOCK * (len(header.signals) + 1), int(header.fields["n_records"])
    there = (path.stat().st_size - start) // max(sum(header.sizes), 1)
    if there < max(stated, 1):
        raise cut_off(path, f"it has {max(there, 0)} of its {stated} records")

    reader = mne.io.read_raw_bdf if header.is_bdf else mne.io.read_raw_edf
    with warnings.catch_warnings():  # its markers are replaced below
        warnings.filterwarnings("ignore", message=r".*annotation\(s\)")
        raw = reader(path, encoding="latin1")
    attach_details(raw.info, _details(raw, header))
    stamps, found = _read_annotations(path, header, there, raw.ch_names)
    _place_markers(raw, stamps, found, header.fields["variant"][3:5] == "+D")
    return raw


def has_mixed_rates(path: Path) -> bool:
    """Tell whether the channels of an EDF or BDF file differ in sampling rate."""
    return len({signal["length"] for signal in read_header(path).channels}) > 1


def _details(raw: mne.io.BaseRaw, header: Header) -> Details:
    """Give the header's details, and give ``raw`` the units that they state."""
    signals = dict(zip(raw.ch_names, header.channels, strict=True))
    kept = {"signals": signals, "sfreq": raw.info["sfreq"]}
    details = Details(FORMAT, header=header.fields | kept)
    for index, kind in enumerate(raw.get_channel_types()):
        name = raw.ch_names[index]
        if kind == "stim":
            continue
        label = signals[name]["unit"]
        details.units[name] = unit = file_unit(label, 1.0)
        if volts := volts_in(label):
            if (factor := volts / _MNE_VOLTS.get(label, 1.0)) != 1:
                rescale(raw, index, factor)
        elif not _ARBITRARY.fullmatch(unit.label):
            retype(raw, {name: "misc"})
            raw.info["chs"][index]["unit"] = FIFF.FIFF_UNIT_NONE

    if any(signal["transducer"] for signal in header.channels):
        details.own.append("the transducers' names")
    filters = {x["filters"] for x in header.channels if volts_in(x["unit"])}
    if len(filters) > 1 or any("N:" in text for text in filters):
        details.own.append("notch filters, or filters that differ by channel")
    words = header.fields["recording"].split()
    if set(words[2:] if words[:1] == ["Startdate"] else words) - {"X"}:
        details.own.append("the recording's codes and equipment")
    return details


def _read_annotations(
    path: Path, header: Header, n_records: int, names: list[str]
) -> tuple[np.ndarray, list[Marker]]:
    """Give when each record begins (or NaN) and the markers, by the file's clock."""
    edges = np.cumsum([0, *header.sizes]).tolist()
    places = [
        edges[i : i + 2] for i, x in enumerate(header.signals) if is_annotations(x)
    ]
    stamps, start = np.full(n_records, np.nan), BLOCK * (len(header.signals) + 1)
    found: list[Marker] = []
    with path.open("rb", buffering=0) as stream:
        for record in range(n_records if places else 0):
            content = b""
            for first, last in places:
                stream.seek(start + record * edges[-1] + first)
                content += stream.read(last - first) + b"\0"
            for onset, duration, text in _parse(content):
                name, _, channel = text.rpartition("@@")  # MNE's way to name one
                if not text:
                    stamps[record] = np.fmin(stamps[record], onset)
                elif channel not in names or not name:
                    found.append(Marker(onset, duration, text, (), {}))
                elif (
                    found
                    and found[-1].channels
                    and found[-1][:3]
                    == (
                        onset,
                        duration,
                        name,
                    )
                ):
                    channels = (*found[-1].channels, channel)
                    found[-1] = found[-1]._replace(channels=channels)
                else:
                    found.append(Marker(onset, duration, name, (channel,), {}))
    return stamps, found


def _parse(content: bytes) -> list[tuple[float, float, str]]:
    """Give the annotations of one record. Its time stamp is one with no text."""
    found = []
    for entry in filter(None, content.split(b"\0")):
        try:
            text = entry.decode("utf-8")
        except UnicodeDecodeError:
            text = entry.decode("latin-1")
        parts = text.removesuffix("\x14").split("\x14")
        # Nihon Kohden leaves out the zero between the time stamp and the next entry.
        unended = len(parts) > 3 and not parts[1] and _TIMING.fullmatch(parts[2])
        for timing, *texts in (parts[:2], parts[2:]) if unended else (parts,):
            if match := _TIMING.fullmatch(timing):
                found += [(float(match[1]), float(match[2] or 0), x) for x in texts]
    stamps = [item for item in found if not item[2]]
    return stamps[:1] + [item for item in found if item[2]]


def _place_markers(
    raw: mne.io.BaseRaw, stamps: np.ndarray, found: list[Marker], may_pause: bool
) -> None:
    """Move markers from the clock to the samples, which leave the pauses out."""
    stamped = np.flatnonzero(np.isfinite(stamps))
    times = stamped * raw.duration / len(stamps)  # of those records, on raw.times
    delays = stamps[stamped] - times
    if not len(stamped):
        times = delays = np.zeros(1)
    if raw.info["meas_date"] and delays[0]:  # the header has whole seconds only
        raw.set_annotations(None)
        raw.set_meas_date(raw.info["meas_date"] + timedelta(seconds=delays[0]))
    jumps = may_pause & (np.abs(np.diff(delays)) > 1 / raw.info["sfreq"])
    firsts = np.r_[0, np.flatnonzero(jumps) + 1]
    starts, delays = np.r_[0.0, times[firsts[1:]]], delays[firsts]
    stops = np.r_[starts[1:], np.inf]

    clock = np.reshape([(x.onset, x.onset + x.duration) for x in found], (-1, 2))
    parts = np.searchsorted(np.maximum.accumulate(starts + delays)[1:], clock, "right")
    late = clock - delays[parts]
    spans = np.minimum(late, stops[parts]).round(9)
    set_markers(
        raw,
        [
            marker._replace(onset=onset, duration=round(end - onset, 9))
            for marker, (onset, end) in zip(found, spans.tolist(), strict=True)
        ],
    )
    pauses = zip(starts[1:].tolist(), np.diff(delays).round(6).tolist(), strict=True)
    add_markers(raw, (Marker(at, 0.0, EDGE, (), {"pause": x}) for at, x in pauses))
    moved = np.flatnonzero(late[:, 0] - spans[:, 0] > 1 / raw.info["sfreq"])
    if len(moved):
        names = list_names([found[index].name for index in moved])
        mne.utils.warn(
            f"Markers that were set during a pause are at its join: {names}."
        )
