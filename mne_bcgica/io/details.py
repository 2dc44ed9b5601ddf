"""What a file says and MNE's Raw cannot hold, on its way from reader to writer."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

_KEY = "mne-bcgica"
_PREFIXES = {"": 0, "k": 3, "c": -2, "m": -3, "µ": -6, "n": -9}
_FIFF_UNITS = {
    "S": FIFF.FIFF_UNIT_S,
    "°C": FIFF.FIFF_UNIT_CEL,
    "K": FIFF.FIFF_UNIT_K,
    "N": FIFF.FIFF_UNIT_N,
    "Pa": FIFF.FIFF_UNIT_PA,
    "Ohm": FIFF.FIFF_UNIT_OHM,
    "Hz": FIFF.FIFF_UNIT_HZ,
    "m": FIFF.FIFF_UNIT_M,
    "s": FIFF.FIFF_UNIT_SEC,
    "rad": FIFF.FIFF_UNIT_RAD,
    "px": FIFF.FIFF_UNIT_PX,
}
_LABELS = {
    prefix + symbol: (code, power)
    for symbol, code in _FIFF_UNITS.items()
    for prefix, power in _PREFIXES.items()
}
_SPELLINGS = dict.fromkeys(("C", "oC", "degC", "℃"), "°C")
_SPELLINGS |= dict.fromkeys(("n/a", "-", "none", "None"), "")
_VOLTS = re.compile(r"(|[uµμ]|micro|\x83Ê|m|milli|n)v(?:olts?)?", re.IGNORECASE)


class Unit(NamedTuple):
    """A channel's unit in a file, and what turns MNE's values into it."""

    label: str  # empty if it has none
    scale: float


MICROVOLTS, NO_UNIT = Unit("µV", 1e6), Unit("", 1.0)


@dataclass
class Details:
    """The input's own metadata.

    Only a writer of the same ``format`` can use ``header``. ``own`` names what is in
    there, for the note of any other writer, and ``dropped`` what no output gets.
    """

    format: str = ""
    units: dict[str, Unit] = field(default_factory=dict)
    references: dict[str, str] = field(default_factory=dict)
    header: dict[str, Any] = field(default_factory=dict)
    own: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)

    def header_for(self, name: str) -> dict[str, Any]:
        """Give the header if it is of that format."""
        return self.header if name == self.format else {}


def attach_details(info: mne.Info, details: Details) -> None:
    """Keep them in ``info["temp"]``, which MNE copies along and never saves."""
    info["temp"] = {_KEY: details}
    for channel in info["chs"]:
        label, scale = details.units.get(channel["ch_name"], NO_UNIT)
        if label in _LABELS:
            channel["unit"], power = _LABELS[label]
            channel["unit_mul"] = power + round(np.log10(scale))
        elif volts_in(label) and channel["kind"] != FIFF.FIFFV_STIM_CH:
            channel["unit"] = FIFF.FIFF_UNIT_V


def details_of(info: mne.Info) -> Details:
    """Give what the reader attached, or nothing."""
    temp = info.get("temp")
    return temp.get(_KEY, Details()) if isinstance(temp, dict) else Details()


def volts_in(label: str) -> float | None:
    """Give the size of a unit of voltage, however it is spelt; else ``None``."""
    if not (match := _VOLTS.fullmatch(label.strip())):
        return None
    return {"": 1.0, "m": 1e-3, "milli": 1e-3, "n": 1e-9}.get(match[1].lower(), 1e-6)


def file_unit(label: str, scale: float) -> Unit:
    """Give the unit to write a channel in, if its file has MNE's values × ``scale``."""
    if volts := volts_in(label):  # only these two are known to every program
        return Unit("mV", 1e3) if volts == 1e-3 else MICROVOLTS
    label = label.strip()
    label = _SPELLINGS.get(label, label)
    micro = re.sub("^[uμ]", "µ", label)
    return Unit(micro if micro in _LABELS else label, scale)


def fif_holds(unit: Unit) -> bool:
    """Tell whether FIF has a code for a unit."""
    return not unit.label or unit.label in _LABELS or bool(volts_in(unit.label))


def channel_units(info: mne.Info) -> list[Unit]:
    """Give each channel's unit: the input file's, or else the one in ``info``."""
    given = details_of(info).units
    return [given.get(ch["ch_name"]) or _from_fiff(ch) for ch in info["chs"]]


def _from_fiff(channel: dict[str, Any]) -> Unit:
    code, power = channel["unit"], channel["unit_mul"]
    if channel["kind"] == FIFF.FIFFV_STIM_CH:
        return NO_UNIT
    if code == FIFF.FIFF_UNIT_V:
        return MICROVOLTS
    if (code, power) == (FIFF.FIFF_UNIT_S, 0):  # skin conductance
        return Unit("µS", 1e6)
    named = (label for label, known in _LABELS.items() if known == (code, power))
    return Unit(next(named, ""), 1.0)
