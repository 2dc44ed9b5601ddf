"""Markers as files list them, and the joins among them."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import mne
import numpy as np

from ..core.channels import list_names
from ..core.data import annotation_onsets
from .text import one_line

EDGE = "EDGE boundary"  # MNE's name for a join, and so the cleaners'
BRAINVISION_JOIN, EEGLAB_JOIN = "New Segment/", "boundary"
_JOINS = (EDGE, BRAINVISION_JOIN, EEGLAB_JOIN)


class Marker(NamedTuple):
    """An annotation, in seconds on ``raw.times``."""

    onset: float
    duration: float
    name: str
    channels: tuple[str, ...]
    fields: dict[str, Any]


def markers(raw: mne.io.BaseRaw) -> list[Marker]:
    """Give the annotations of a recording."""
    notes = raw.annotations
    columns = (
        annotation_onsets(raw).tolist(),
        np.nan_to_num(notes.duration).tolist(),
        map(one_line, notes.description),
        notes.ch_names,
        map(dict, notes.extras),
    )
    return [Marker(*row) for row in zip(*columns, strict=True)]


def add_markers(raw: mne.io.BaseRaw, new: Iterable[Marker]) -> None:
    """Add annotations, all at once, since MNE sorts them at each addition."""
    if rows := list(new):
        onsets, durations, names, channels, fields = map(list, zip(*rows, strict=True))
        times = np.add(onsets, raw.first_time)
        raw.annotations.append(times, durations, names, channels, extras=fields)


def set_markers(raw: mne.io.BaseRaw, found: Collection[Marker]) -> None:
    """Replace the annotations, and name those that lie outside the samples."""
    slack = 1 / raw.info["sfreq"]
    inside, outside = [], []
    for marker in found:
        if (
            marker.onset > raw.duration + slack
            or marker.onset + marker.duration < -slack
        ):
            outside.append(marker.name)
            continue
        onset = min(max(marker.onset, 0.0), raw.duration)
        # EEGLAB gives a boundary the length of what was cut out there.
        room = np.inf if marker.name == EEGLAB_JOIN else raw.duration - onset
        duration = min(max(marker.duration + min(marker.onset, 0.0), 0.0), room)
        inside.append(marker._replace(onset=onset, duration=duration))
    if outside:
        mne.utils.warn(
            f"Markers outside the recording were left out: {list_names(outside)}."
        )
    raw.set_annotations(None)
    add_markers(raw, inside)


def without(found: list[Marker], others: list[Marker], sfreq: float) -> list[Marker]:
    """Leave out one marker for each of ``others``: its like, within a sample."""
    places: dict[tuple[str, int], list[int]] = {}
    for index, marker in enumerate(found):
        places.setdefault((marker.name, round(marker.onset * sfreq)), []).append(index)
    kept = dict(enumerate(found))
    for other in others:
        sample = round(other.onset * sfreq)
        near = [
            i for off in (0, -1, 1) for i in places.get((other.name, sample + off), [])
        ]
        if near := [index for index in near if index in kept]:
            del kept[min(near, key=lambda i: abs(found[i].duration - other.duration))]
    return list(kept.values())


def mark_joins(raw: mne.io.BaseRaw) -> None:
    """Give bad spans and joins the names by which MNE and the cleaners know them."""
    renamed = {}
    for name in map(str, set(raw.annotations.description)):
        kind, _, label = name.partition("/")
        if (kind, label[:3].lower()) == ("Bad Interval", "bad") or (
            kind == "Comment" and label.startswith(("BAD", "EDGE"))
        ):
            renamed[name] = label
    if renamed:
        raw.annotations.rename(renamed)
    sfreq = raw.info["sfreq"]
    add_markers(
        raw,
        (
            Marker(sample / sfreq, 0.0, EDGE, (), {})
            for sample, there in _joins(raw).items()
            if 0 < sample < raw.n_times and all(x.name != EDGE for x in there)
        ),
    )


def markers_with_joins(raw: mne.io.BaseRaw, name: str) -> list[Marker]:
    """Give the markers with each join once, under a format's own name for it."""
    rows = [marker for marker in markers(raw) if marker.name not in _JOINS]
    for sample, there in _joins(raw).items():
        fields = {key: x for marker in there for key, x in marker.fields.items()}
        duration = max(marker.duration * (marker.name == name) for marker in there)
        rows.append(Marker(sample / raw.info["sfreq"], duration, name, (), fields))
    return sorted(rows, key=lambda marker: marker.onset)


def _joins(raw: mne.io.BaseRaw) -> dict[int, list[Marker]]:
    """Give the markers of each join, by the first sample after it."""
    joins: dict[int, list[Marker]] = {}
    found = [marker for marker in markers(raw) if marker.name in _JOINS]
    for marker in sorted(found, key=lambda marker: marker.name != EDGE):
        place = marker.onset * raw.info["sfreq"]
        # EEGLAB's lies half a sample early. After resampling, EDGE is the one to trust.
        sample = round(place + 0.01 * (marker.name == EEGLAB_JOIN))
        near = (x for x in (sample, sample - 1, sample + 1) if x in joins)
        joins.setdefault(next(near, sample), []).append(marker)
    return joins
