"""Colours and units that all figures share."""

BEFORE = "#c44e52"
AFTER = "#1f5fa8"
NEUTRAL = "#555555"

_UNITS = {"mag": ("fT", 1e15), "grad": ("fT/cm", 1e13)}


def unit_of(ch_type: str) -> tuple[str, float]:
    """Give the unit that a channel type is drawn in, and the factor from SI."""
    return _UNITS.get(ch_type, ("µV", 1e6))


def plain(name: str) -> str:
    """Keep matplotlib from reading a channel's or marker's name as mathematics."""
    return name.replace("$", r"\$")
