"""EDF and BDF: whole numbers in records of one length."""

from fractions import Fraction
from pathlib import Path

import mne
import numpy as np

from ...core.channels import list_names
from ...core.log import warn
from ..limits import check_channels
from .common import cut_off, markers, microvolt_scales

_FIELD = 8  # characters of a number in the header
_LABEL = 16
_LEVELS = 65535
_MOST_RECORD_BYTES = 61440  # what the standard recommends
# A step of a tenth of a channel's usual size adds noise 31 dB below it.
_COARSE = 0.1


def read_edf(path: Path) -> mne.io.BaseRaw:
    """Open an EDF or BDF file, checking what MNE would pass over."""
    with path.open("rb") as stream:
        fixed = stream.read(256)
        try:
            n_records, n_signals = int(fixed[236:244]), int(fixed[252:256])
        except ValueError:
            raise ValueError(
                f"{path} is damaged, cut off, or not an EDF or BDF file: its header "
                "cannot be read. Check the file and its extension."
            ) from None
        check_channels(path, n_signals)
        stream.seek(256 + 216 * max(n_signals, 0))
        lengths = [stream.read(_FIELD).strip(b"\0 ") for _ in range(n_signals)]
    if not all(length.isdigit() for length in lengths):
        raise cut_off(path, "its header is incomplete")
    bdf = fixed.startswith(b"\xff")
    if bdf != (path.suffix.lower() == ".bdf"):
        right = ".bdf" if bdf else ".edf"
        raise ValueError(
            f"{path} has the wrong extension. Rename it to end in {right}."
        )
    record_bytes = (3 if bdf else 2) * sum(map(int, lengths))
    there = (path.stat().st_size - 256 * (n_signals + 1)) // max(record_bytes, 1)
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
    """Write EDF+ with a range for each channel, and give what it could not hold."""
    import edfio

    sfreq, lost = raw.info["sfreq"], []
    record = _record_length(int(raw.n_times), sfreq, len(raw.ch_names))
    notes = [
        edfio.EdfAnnotation(round(onset, 7), round(duration, 7), name + channel)
        for onset, duration, name, channels in markers(raw)
        for channel in [f"@@{channel}" for channel in channels] or [""]
    ]
    if padding := -int(raw.n_times) % record:
        notes.append(
            edfio.EdfAnnotation(raw.n_times / sfreq, padding / sfreq, "BAD_ACQ_SKIP")
        )
        warn(
            f"No EDF record fits this length at {sfreq:g} Hz, so the output is padded "
            f"with {padding} copies of its last sample, marked BAD_ACQ_SKIP."
        )

    signals, coarse = [], []
    scales, types = microvolt_scales(raw.info), raw.get_channel_types()
    for index, name in enumerate(raw.ch_names):
        data = np.pad(scales[index] * raw.get_data([index])[0], (0, padding), "edge")
        low, high = _physical_range(data, name, types[index] == "stim")
        usual = 1.48 * np.median(np.abs(data - np.median(data)))
        if types[index] != "stim" and 0 < _COARSE * usual < (high - low) / _LEVELS:
            coarse.append(name)
        signals.append(
            edfio.EdfSignal(
                data,
                sfreq,
                label=name,
                physical_dimension="" if scales[index] == 1 else "uV",
                physical_range=(low, high),
                prefiltering="HP:{highpass:g}Hz LP:{lowpass:g}Hz".format_map(raw.info),
            )
        )
    if coarse:
        warn(
            f"EDF's 16 bits lose precision in {list_names(coarse)}, where peaks or "
            "drift are far larger than the signal. Nothing was clipped. Write .fif or "
            ".vhdr to keep all of it."
        )

    date = raw.info["meas_date"]
    if date and not 1985 <= date.year <= 2084:
        date = None
        lost.append("a date outside 1985 to 2084")
    elif date and date.microsecond:
        lost.append("the fraction of a second in the start time")
    edfio.Edf(
        signals,
        recording=edfio.Recording(startdate=date and date.date()),
        starttime=date and date.time().replace(microsecond=0),
        data_record_duration=_duration(record, sfreq),
        annotations=notes,
    ).write(path)
    return lost


def _physical_range(data: np.ndarray, name: str, codes: bool) -> tuple[float, float]:
    """Give ends that hold all the data and fit the header; codes stay exact."""
    if not np.isfinite(data).all():
        raise ValueError(f"EDF cannot hold the NaN in {name}. Write .fif instead.")
    for decimals in (4, 3, 2, 1, 0):
        low = float(np.floor(data.min() * 10**decimals)) / 10**decimals
        high = float(np.ceil(data.max() * 10**decimals)) / 10**decimals
        if codes or low == high:
            low, high = float(np.floor(low)), float(np.floor(low)) + _LEVELS
        widths = [len(f"{end:.{decimals}f}") for end in (low, high)]
        if max(widths) <= _FIELD and high >= data.max():
            return low, high
    raise ValueError(
        f"EDF cannot hold the range of {name} ({data.min():g} to {data.max():g}) "
        "without clipping. Write .fif or .vhdr instead."
    )


def _duration(n_samples: int, sfreq: float) -> float:
    """Give a record's duration as the header can state it."""
    return float(f"{n_samples / sfreq:.{_FIELD}f}"[:_FIELD] if n_samples else 0)


def _record_length(n_times: int, sfreq: float, n_channels: int) -> int:
    """Choose the samples in a record: no padding if possible, and about a second."""

    def faults(length: int) -> tuple[float, ...]:
        duration = _duration(length, sfreq)
        if duration < 1e-4:  # Python would write it with an exponent
            return (np.inf,)
        # Multiples of a float just below its decimal give time stamps such as
        # 0.0899999, which strict readers take for gaps.
        low = Fraction(duration) < Fraction(str(duration))
        drift = abs(length / duration / sfreq - 1)
        return (
            drift if drift > 1e-12 else 0,
            -n_times % length,
            drift > 0,
            low,
            2 * length * n_channels > _MOST_RECORD_BYTES,
            abs(np.log(duration)),
        )

    return min(range(1, round(10 * sfreq)), key=faults)
