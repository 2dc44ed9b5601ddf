"""EDF and BDF: whole numbers in records of one length."""

from datetime import datetime
from decimal import Decimal
from pathlib import Path

import mne
import numpy as np

from ..core.channels import list_names
from ..core.log import warn
from .common import CHUNK_VALUES, cut_off, markers, microvolt_scales
from .limits import check_channels

_FIELD = 8  # characters of a number in the header
_LABEL = 16
_SIGNAL_FIELDS = (_LABEL, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"  # whatever the locale
_LOWEST, _LEVELS = -32768, 65535
_MOST_RECORD_BYTES = 61440  # what the standard recommends
# A step of a tenth of a channel's usual size adds noise 31 dB below it.
_COARSE = 0.1


def read_edf(path: Path) -> mne.io.BaseRaw:
    """Open an EDF or BDF file, checking what MNE would pass over."""
    fixed, n_records, signals = _read_header(path)
    bdf = fixed.startswith(b"\xff")
    if bdf != (path.suffix.lower() == ".bdf"):
        right = ".bdf" if bdf else ".edf"
        raise ValueError(
            f"{path} has the wrong extension. Rename it to end in {right}."
        )
    record_bytes = (3 if bdf else 2) * sum(length for _, length in signals)
    there = (path.stat().st_size - 256 * (len(signals) + 1)) // max(record_bytes, 1)
    if there < max(n_records, 1):
        raise cut_off(path, f"it has {max(there, 0)} of its {n_records} records")
    if fixed[192:197] in (b"EDF+D", b"BDF+D"):
        warn(
            f"{path.name} says that it may have gaps (EDF+D), and was read as if it "
            "had none. If the recording was paused, markers after the pause are late."
        )
    reader = mne.io.read_raw_bdf if bdf else mne.io.read_raw_edf
    try:
        return reader(path)
    except Exception as error:  # MNE raises a bare Exception for this
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        return reader(path, encoding="latin1")


def has_mixed_rates(path: Path) -> bool:
    """Tell whether the channels of an EDF or BDF file differ in sampling rate."""
    signals = _read_header(path)[2]
    return len({n for label, n in signals if b"DF Annotations" not in label}) > 1


def _read_header(path: Path) -> tuple[bytes, int, list[tuple[bytes, int]]]:
    """Give the fixed part, the number of records, and each signal's label and size."""
    with path.open("rb") as stream:
        fixed = stream.read(256)
        try:
            n_records, n_signals = (
                int(x.strip(b"\0")) for x in (fixed[236:244], fixed[252:])
            )
        except ValueError:
            raise ValueError(
                f"{path} is damaged, cut off, or not an EDF or BDF file: its header "
                "cannot be read. Check the file and its extension."
            ) from None
        check_channels(path, n_signals)
        labels = [stream.read(_LABEL) for _ in range(n_signals)]
        stream.seek(256 + sum(_SIGNAL_FIELDS[:-2]) * len(labels))
        lengths = [stream.read(_FIELD).strip(b"\0 ") for _ in labels]
    if not all(length.isdigit() for length in lengths):
        raise cut_off(path, "its header is incomplete")
    return fixed, n_records, list(zip(labels, map(int, lengths), strict=True))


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
    length = _record_length(n_times, sfreq, len(raw.ch_names))
    n_records, seconds = -(-n_times // length), _duration(length, sfreq)
    notes = [
        (onset, duration, name + channel)
        for onset, duration, name, channels in markers(raw)
        for channel in [f"@@{channel}" for channel in channels] or [""]
    ]
    if padding := n_records * length - n_times:
        notes.append((n_times / sfreq, padding / sfreq, "BAD_ACQ_SKIP"))
        warn(
            f"No EDF record fits this length at {sfreq:g} Hz, so the output is padded "
            f"with {padding} copies of its last sample, marked BAD_ACQ_SKIP."
        )
    date = raw.info["meas_date"]
    if date and not 1985 <= date.year <= 2084:
        date = None
        lost.append("a date outside 1985 to 2084")
    texts = _annotation_records(notes, n_records, seconds, date)

    scales = microvolt_scales(raw.info)
    ranges = _ranges(raw, scales)
    low, high = np.array(ranges, dtype=float).T[..., None]
    with path.open("wb") as stream:
        stream.write(_header(raw.info, date, ranges, length, seconds, texts.shape))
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


def _annotation_records(
    notes: list[tuple[float, float, str]],
    n_records: int,
    seconds: Decimal,
    date: datetime | None,
) -> np.ndarray:
    """Give each record's time stamp and share of the markers, as 16-bit words."""
    offset = Decimal(date.microsecond if date else 0) / 10**6
    texts = [f"+{offset + i * seconds:f}\x14\x14\0".encode() for i in range(n_records)]
    for index, (onset, duration, name) in enumerate(notes):
        text = f"{onset + float(offset):+.7f}\x15{duration:.7f}\x14{name}\x14\0"
        texts[index * n_records // len(notes)] += text.encode()
    width = -(-max(map(len, texts)) // 2)
    return np.array(texts, dtype=f"S{2 * width}").view("<i2").reshape(n_records, width)


def _header(
    info: mne.Info,
    date: datetime | None,
    ranges: list[tuple[str, str]],
    length: int,
    seconds: Decimal,
    text_shape: tuple[int, ...],
) -> bytes:
    filters = f"HP:{info['highpass']:g}Hz LP:{info['lowpass']:g}Hz"
    units = ["" if scale == 1 else "uV" for scale in microvolt_scales(info)]
    digital = (_LOWEST, _LOWEST + _LEVELS)
    signals: list[tuple[object, ...]] = [
        (name, "", unit, *ends, *digital, filters, length, "")
        for name, unit, ends in zip(info.ch_names, units, ranges, strict=True)
    ]
    signals.append(("EDF Annotations", "", "", -1, 1, *digital, "", text_shape[1], ""))
    day = f"{date:%d}-{_MONTHS.split()[date.month - 1]}-{date:%Y}" if date else "X"
    fields: list[tuple[object, int]] = [
        *((0, 8), ("X X X X", 80), (f"Startdate {day} X X X", 80)),
        (f"{date or datetime(1985, 1, 1):%d.%m.%y%H.%M.%S}", 16),
        *((256 * (len(signals) + 1), 8), ("EDF+C", 44), (text_shape[0], 8)),
        *((f"{seconds:f}", 8), (len(signals), 4)),
    ]
    for index, width in enumerate(_SIGNAL_FIELDS):
        fields += [(signal[index], width) for signal in signals]
    return "".join(str(value).ljust(width) for value, width in fields).encode("ascii")


def _ranges(raw: mne.io.BaseRaw, scales: np.ndarray) -> list[tuple[str, str]]:
    """Give each channel's range, and warn where its steps are coarse."""
    ranges, coarse = [], []
    for index, kind in enumerate(raw.get_channel_types()):
        data, name = scales[index] * raw.get_data([index])[0], raw.ch_names[index]
        low, high = _physical_range(data, name, kind == "stim")
        ranges.append((low, high))
        # Changes over a tenth of a second, so that drift does not pass for signal.
        usual = np.median(np.abs(np.diff(data[:: round(raw.info["sfreq"] / 10)])))
        step = (float(high) - float(low)) / _LEVELS
        if kind != "stim" and 0 < _COARSE * usual < step:
            coarse.append(name)
    if coarse:
        warn(
            f"EDF's 16 bits lose precision in {list_names(coarse)}, where peaks or "
            "drift are far larger than the signal. Nothing was clipped. Write .fif or "
            ".vhdr to keep all of it."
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
            high = low + _LEVELS
        ends = f"{low:.{decimals}f}", f"{high:.{decimals}f}"
        if max(map(len, ends)) <= _FIELD and data.max() <= high + 1e-9:
            return ends
    raise ValueError(
        f"EDF cannot hold the range of {name} ({data.min():g} to {data.max():g}) "
        "without clipping. Write .fif or .vhdr instead."
    )


def _duration(n_samples: int, sfreq: float) -> Decimal:
    """Give a record's duration as the header can state it."""
    return Decimal(f"{n_samples / sfreq:.{_FIELD - 2}f}").normalize()


def _record_length(n_times: int, sfreq: float, n_channels: int) -> int:
    """Choose the samples in a record: no padding if possible, and about a second."""

    def faults(length: int) -> tuple[float, ...]:
        duration = float(_duration(length, sfreq))
        drift = abs(length / duration / sfreq - 1)
        return (
            drift if drift > 1e-12 else 0,
            -n_times % length,
            length / duration != sfreq,  # readers would find 249.99999999999997 Hz
            2 * length * n_channels > _MOST_RECORD_BYTES,
            abs(duration - 1),
        )

    return min(range(1, int(9.99 * sfreq)), key=faults)
