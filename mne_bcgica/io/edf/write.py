"""Writing EDF+."""

import re
import unicodedata
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import mne
import numpy as np

from ...core.channels import list_names
from ...core.log import warn
from ..common import CHUNK_VALUES
from ..details import channel_units, details_of
from ..markers import EDGE, Marker, markers_with_joins
from .header import BLOCK, FORMAT, SIGNAL_FIELDS, Header

_FIELD, _LABEL = SIGNAL_FIELDS["low"], SIGNAL_FIELDS["label"]
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"  # whatever the locale
_DAY = rf"(?:X|\d\d-(?:{_MONTHS.replace(' ', '|')})-\d{{4}})"
_PATIENT = re.compile(rf"\S+ [MFX] {_DAY} \S.*")
_RECORDING = re.compile(rf"Startdate {_DAY} (\S+ \S+ \S.*)")
_LOWEST, _LEVELS = -32768, 65535
_RECOMMENDED_BYTES = 61440  # of a record, by the standard
_MOST_BYTES, _LONGEST = 1e6, 30.0  # of a record that is made larger to keep the length
_SHORTEST = 0.1  # s
_MOST_TEXT = 0.1  # of the samples' bytes, in a record that is shorter than a second
# A step of a tenth of a channel's usual size adds noise 31 dB below it.
_COARSE = 0.1


def check_edf(info: mne.Info) -> None:
    """Refuse channel names that EDF would mangle."""
    unfit = [
        name
        for name in info.ch_names
        if len(name) > _LABEL or not (name.isascii() and name.isprintable())
    ]
    if unfit:
        raise ValueError(
            f"EDF holds channel names of up to {_LABEL} ASCII characters, so not "
            f"{list_names(unfit)}. Write .fif or .vhdr instead."
        )


def write_edf(raw: mne.io.BaseRaw, path: Path) -> list[str]:
    """Write EDF+ with a range for each channel, and give what it could not hold.

    MNE's exporter pads to whole seconds. edfio can write shorter records, but
    stamps them with rounding errors that readers, itself included, take for gaps.
    """
    sfreq, n_times, lost = raw.info["sfreq"], int(raw.n_times), []
    notes = markers_with_joins(raw, EDGE)
    if any(marker.name == EDGE for marker in notes):
        lost.append(
            f"joins, except as {EDGE!r} markers, which few programs but MNE heed"
        )
    if fields := sorted({key for marker in notes for key in marker.fields}):
        lost.append(f"the markers' extra fields ({list_names(fields, 20)})")
    date = raw.info["meas_date"]
    if date and not 1985 <= date.year <= 2084:
        date = None
        lost.append("a date outside 1985 to 2084")

    length = _record_length(n_times, sfreq, len(raw.ch_names), notes)
    n_records = -(-n_times // length)
    seconds = Decimal(f"{_durations(length, sfreq):.6f}").normalize()
    if abs(length / float(seconds) / sfreq - 1) > 1e-12:
        lost.append(f"the exact rate (it is now {length / float(seconds):.12g} Hz)")
    if padding := n_records * length - n_times:
        notes.append(Marker(n_times / sfreq, padding / sfreq, "BAD_ACQ_SKIP", (), {}))
        lost.append(
            f"this length in whole records (it is padded with {padding} copies of "
            "the last sample, marked BAD_ACQ_SKIP)"
        )
    texts = _annotation_records(notes, n_records, seconds, date)

    units = channel_units(raw.info)
    if unfit := sorted({x.label for x in units if x.label and not _unit(x.label)}):
        lost.append(f"units of over {_FIELD} ASCII characters ({list_names(unfit)})")
    scales = np.array([unit.scale for unit in units])
    ranges = _ranges(raw, scales)
    low, high = np.array(ranges, dtype=float).T[..., None]
    signals = _signals(raw.info, ranges, length, texts.shape[1])
    header = Header(_file_fields(raw.info, date, n_records, seconds), signals)
    with path.open("wb") as stream:
        stream.write(header.encode())
        step = max(1, CHUNK_VALUES // (length * len(scales)))
        for first in range(0, n_records, step):
            text = texts[first : first + step]
            start, stop = first * length, (first + len(text)) * length
            data = scales[:, None] * raw.get_data(start=start, stop=min(stop, n_times))
            data = np.pad(data, ((0, 0), (0, max(stop - n_times, 0))), "edge")
            levels = np.round((data - low) * (_LEVELS / (high - low))) + _LOWEST
            records = levels.reshape(len(data), len(text), length).swapaxes(0, 1)
            records = records.reshape(len(text), -1).astype("<i2")
            stream.write(np.hstack([records, text]).tobytes())
    return lost


def _entry(marker: Marker, offset: float = 0.0) -> bytes:
    onset, duration = (
        f"{x:.7f}".rstrip("0").rstrip(".")
        for x in (abs(marker.onset + offset), marker.duration)
    )
    timing = ("-" if marker.onset + offset < 0 else "+") + f"{onset}\x15{duration}"
    endings = [f"@@{channel}" for channel in marker.channels] or [""]
    return "".join(f"{timing}\x14{marker.name}{x}\x14\0" for x in endings).encode()


def _annotation_records(
    notes: list[Marker], n_records: int, seconds: Decimal, date: datetime | None
) -> np.ndarray:
    """Give each record's time stamp and the markers that begin in it, as words."""
    offset = Decimal(date.microsecond if date else 0) / 10**6
    texts = [f"+{offset + i * seconds:f}\x14\x14\0".encode() for i in range(n_records)]
    for marker in notes:
        record = int(Decimal(f"{marker.onset:.7f}") // seconds)
        texts[min(max(record, 0), n_records - 1)] += _entry(marker, float(offset))
    width = -(-max(map(len, texts)) // 2)
    return np.array(texts, dtype=f"S{2 * width}").view("<i2").reshape(n_records, width)


def _ascii(text: str) -> str:
    """Fit text to a wide field of the header."""
    letters = unicodedata.normalize("NFKD", text)
    plain = "".join(x for x in letters if not unicodedata.combining(x))
    return re.sub("[^ -~]", "?", plain)[: SIGNAL_FIELDS["filters"]]


def _unit(label: str) -> str:
    """Spell a unit as the standard does, or give nothing if it does not fit."""
    label = re.sub("[µμ]", "u", label).replace("°", "deg").replace("²", "^2")
    return label if label.isascii() and len(label) <= _FIELD else ""


def _file_fields(
    info: mne.Info, date: datetime | None, n_records: int, seconds: Decimal
) -> dict[str, str]:
    earlier = details_of(info).header_for(FORMAT)
    # The free text of a plain EDF file goes after the subfields that EDF+ asks for.
    patient, recording = earlier.get("patient", ""), earlier.get("recording", "")
    codes = match[1] if (match := _RECORDING.fullmatch(recording)) else None
    day = f"{date:%d}-{_MONTHS.split()[date.month - 1]}-{date:%Y}" if date else "X"
    if recording.startswith("Startdate X"):
        day = "X"
    return {
        "version": "0",
        "patient": _ascii(
            patient if _PATIENT.fullmatch(patient) else f"X X X X {patient}"
        ),
        "recording": _ascii(f"Startdate {day} {codes or f'X X X {recording}'}"),
        "start": f"{date or datetime(1985, 1, 1):%d.%m.%y%H.%M.%S}",
        "n_bytes": str(BLOCK * (info["nchan"] + 2)),
        "variant": "EDF+C",
        "n_records": str(n_records),
        "duration": f"{seconds:f}",
        "n_signals": str(info["nchan"] + 1),
    }


def _signals(
    info: mne.Info, ranges: list[tuple[str, str]], length: int, text_length: int
) -> list[dict[str, str]]:
    earlier = details_of(info).header_for(FORMAT)
    digital = {"lowest": str(_LOWEST), "highest": str(_LOWEST + _LEVELS)}
    highpass, lowpass = (
        f"{kind}:{np.format_float_positional(info[key], 7, trim='-')}Hz"
        for kind, key in (("HP", "highpass"), ("LP", "lowpass"))
    )
    signals = []
    for name, unit, ends in zip(
        info.ch_names, channel_units(info), ranges, strict=True
    ):
        own = earlier.get("signals", {}).get(name, {})
        filters = own.get("filters", f"{highpass} {lowpass}")
        if own and earlier["sfreq"] != info["sfreq"]:
            filters = _after_resampling(filters, info["sfreq"] / 2)
        signals.append(
            digital
            | {"label": name, "unit": _unit(unit.label), "length": str(length)}
            | {"low": ends[0], "high": ends[1], "filters": _ascii(filters)}
            | {"transducer": _ascii(own.get("transducer", ""))}
        )
    text = {"label": "EDF Annotations", "low": "-1", "high": "1"}
    return [*signals, digital | text | {"length": str(text_length)}]


def _after_resampling(filters: str, nyquist: float) -> str:
    """Lower the low-pass in a signal's list of filters."""
    lowpass = re.search(r"LP:\s*(\d+\.?\d*)?[^\s;]*(?:\s*Hz)?", filters)
    if lowpass and lowpass[1] and float(lowpass[1]) <= nyquist:
        return filters
    new = f"LP:{nyquist:g}Hz"
    return filters.replace(lowpass[0], new) if lowpass else f"{new} {filters}"


def _ranges(raw: mne.io.BaseRaw, scales: np.ndarray) -> list[tuple[str, str]]:
    """Give each channel's range, and warn where its steps are coarse."""
    ranges, coarse = [], []
    for index, kind in enumerate(raw.get_channel_types()):
        data, name = scales[index] * raw.get_data([index])[0], raw.ch_names[index]
        codes = kind == "stim" and np.abs(data - data.round()).max() < 1e-6
        low, high = _physical_range(data.round() if codes else data, name, codes)
        ranges.append((low, high))
        # Changes over a tenth of a second, so that drift does not pass for signal.
        usual = np.median(np.abs(np.diff(data[:: round(raw.info["sfreq"] / 10)])))
        step = (float(high) - float(low)) / _LEVELS
        if not codes and 0 < _COARSE * usual < step:
            coarse.append(name)
    if coarse:
        warn(
            f"EDF's 16 bits lose precision in {list_names(coarse)}, where peaks or "
            "drift are far larger than the signal. Nothing was clipped. Write .fif or "
            ".vhdr for finer steps."
        )
    return ranges


def _physical_range(data: np.ndarray, name: str, codes: bool) -> tuple[str, str]:
    """Give ends that hold all the data and fit the header; codes stay exact."""
    if not np.isfinite(data).all():
        raise ValueError(f"EDF cannot hold the NaN in {name}. Write .fif instead.")
    for decimals in range(5, -1, -1):
        low = np.floor(data.min() * 10**decimals) / 10**decimals
        high = np.ceil(data.max() * 10**decimals) / 10**decimals
        if codes or low == high:
            high = low + (_LEVELS if codes else 1)
        ends = f"{low:.{decimals}f}", f"{high:.{decimals}f}"
        if max(map(len, ends)) <= _FIELD and data.max() <= high + 1e-9:
            return ends
    raise ValueError(
        f"EDF cannot hold the range of {name} ({data.min():g} to {data.max():g}) "
        "without clipping. Write .fif or .vhdr instead."
    )


def _durations(lengths: np.ndarray | int, sfreq: float) -> np.ndarray:
    """Give records' durations as the header's eight characters can state them."""
    exact = np.divide(lengths, sfreq)
    return np.where(exact < 10, exact.round(_FIELD - 2), exact.round(_FIELD - 3))


def _record_length(
    n_times: int, sfreq: float, n_channels: int, notes: list[Marker]
) -> int:
    """Choose the samples in a record: no padding if possible, and about a second.

    Every record has room for the longest text of any, so short ones waste space.
    """
    most = max(min(_LONGEST * sfreq, _MOST_BYTES / (2 * n_channels)), 2 * sfreq)
    lengths = np.arange(int(np.ceil(_SHORTEST * sfreq)), int(most) + 1)
    durations, sizes = _durations(lengths, sfreq), 2 * n_channels * lengths
    drift = np.abs(lengths / durations / sfreq - 1)
    text = 2 * _FIELD + max((len(_entry(marker)) for marker in notes), default=0)
    faults = (  # the worst first
        np.where(drift > 1e-12, drift, 0),
        (durations < 1) & (text > _MOST_TEXT * sizes),
        -n_times % lengths,
        lengths / durations != sfreq,  # readers would find 249.99999999999997 Hz
        sizes > _RECOMMENDED_BYTES,
        np.abs(np.log(durations)),
    )
    return int(lengths[np.lexsort(faults[::-1])[0]])
