"""Which rows of a table of events are the heartbeats."""

import re

import numpy as np

from ..core.channels import list_names
from .events_file import VOLUME
from .table import MISSING, Table

# The surest names first. Those of the last kind may as well be ratings or rates.
_BEAT_NAMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?:^|/)(?:(?:e[ck]g|bcg|cardiac).?)?"
        r"(?:heart.?beat|beat|qrs|r.?peak|r.?wave)s?$|^pulse.?art[ie]fact/r$",
        r"(?:^|/)(?:r|pulse|e[ck]g|bcg|heart|cardiac)$",
        r"qrs|heart|beat|cardi|e[ck]g|bcg|pulse.?art|(?<![a-z])r.?(?:peak|wave)",
    )
]
_CODE_HEADING = re.compile(r"value|code|type|id|trig|event|marker", re.IGNORECASE)
_ADVICE = "Keep the heartbeats alone, or give them alone the name 'heartbeat'"


def beat_rows(table: Table) -> tuple[np.ndarray | slice, list[str]]:
    """Pick the heartbeats among other events; give any reason to doubt the choice."""
    for pattern in _BEAT_NAMES:
        for labels in table.labels:
            names = {
                label.lower(): label for label in set(labels) if pattern.search(label)
            }
            if len(names) > 1:
                raise ValueError(
                    "it lists several kinds of event that are named like heartbeats "
                    f"({list_names(sorted(names.values()))}). {_ADVICE}"
                )
            if names:
                rows = np.array([label.lower() in names for label in labels])
                unsure = pattern is _BEAT_NAMES[-1]
                return rows, [_taken(*names.values())] * unsure

    events = any(heading.lower() == "onset" for heading, _ in table.columns)
    kinds = _kinds(table)
    if kinds == [VOLUME]:  # a TR can be as long as a beat
        raise ValueError("it lists volumes, and no heartbeats")
    if events and len(kinds) > 1:
        raise ValueError(
            f"it lists several kinds of event ({list_names(kinds)}), and none is "
            "named like a heartbeat ('heartbeat', 'qrs', 'R')"
        )
    if events and table.labels:
        return slice(None), [_taken(kinds[0])]
    if events or len(kinds) > 1:
        which = f" ({list_names(kinds)})" * (len(kinds) > 1)
        return slice(None), [
            f"The beats file names no event as a heartbeat{which}, so every row was "
            "taken for one."
        ]
    return slice(None), []


def _taken(name: str) -> str:
    return f"The events named {name!r} were taken for heartbeats."


def _kinds(table: Table) -> list[str]:
    """Give the names of the events, or else their codes."""
    if table.labels:
        return sorted({x for x in table.labels[0] if x.lower() not in MISSING})
    for index, (heading, numbers) in enumerate(table.columns):
        codes = np.unique(numbers[np.isfinite(numbers)])
        as_in_mne = not heading and (index, table.width) == (2, 3)
        repeated = len(codes) <= len(numbers) / 2 and (codes == codes.round()).all()
        if repeated and (as_in_mne or _CODE_HEADING.search(heading)):
            return [f"{code:g}" for code in codes]
    return []
