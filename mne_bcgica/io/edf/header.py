"""The header of an EDF or BDF file."""

from dataclasses import dataclass
from pathlib import Path

from ..common import cut_off
from ..limits import check_channels

FORMAT = "EDF"
# Each field's width in characters.
FILE_FIELDS = {
    **{"version": 8, "patient": 80, "recording": 80, "start": 16, "n_bytes": 8},
    **{"variant": 44, "n_records": 8, "duration": 8, "n_signals": 4},
}
SIGNAL_FIELDS = {
    **{"label": 16, "transducer": 80, "unit": 8, "low": 8, "high": 8},
    **{"lowest": 8, "highest": 8, "filters": 80, "length": 8, "reserved": 32},
}
BLOCK = 256  # bytes of the file's fields, and of each signal's


@dataclass
class Header:
    """The fields of the file and of each signal, as text."""

    fields: dict[str, str]
    signals: list[dict[str, str]]

    @property
    def is_bdf(self) -> bool:
        """Whether a sample has three bytes, and not two."""
        return self.fields["version"].startswith("\xff")

    @property
    def channels(self) -> list[dict[str, str]]:
        """The signals that are not annotations."""
        return [signal for signal in self.signals if not is_annotations(signal)]

    @property
    def sizes(self) -> list[int]:
        """The bytes of each signal in a record."""
        return [(2 + self.is_bdf) * int(signal["length"]) for signal in self.signals]

    def encode(self) -> bytes:
        """Give the bytes of the header; a field that is missing is blank."""
        cells = [self.fields[key].ljust(n) for key, n in FILE_FIELDS.items()]
        for key, width in SIGNAL_FIELDS.items():
            cells += [signal.get(key, "").ljust(width) for signal in self.signals]
        return "".join(cells).encode("ascii")


def is_annotations(signal: dict[str, str]) -> bool:
    """Tell whether a signal holds text."""
    return signal["label"] in ("EDF Annotations", "BDF Annotations")


def read_header(path: Path) -> Header:
    """Read a header, and refuse one that is damaged."""
    with path.open("rb") as stream:

        def take(width: int) -> str:
            return stream.read(width).decode("latin-1").strip("\0 ")

        fields = {key: take(width) for key, width in FILE_FIELDS.items()}
        try:
            _, n_signals = int(fields["n_records"]), int(fields["n_signals"])
        except ValueError:
            raise ValueError(
                f"{path} is damaged, cut off, or not an EDF or BDF file: its header "
                "cannot be read. Check the file and its extension."
            ) from None
        check_channels(path, n_signals)
        signals: list[dict[str, str]] = [{} for _ in range(n_signals)]
        for key, width in SIGNAL_FIELDS.items():
            for signal in signals:
                signal[key] = take(width)
    if not all(signal["length"].isdecimal() for signal in signals):
        raise cut_off(path, "its header is incomplete")
    return Header(fields, signals)
