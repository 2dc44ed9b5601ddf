"""Samples in and out of Raw, Epochs and Evoked, and times on ``raw.times``."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import mne
import numpy as np

from .channels import list_names

Inst: TypeAlias = Any  # mne.io.BaseRaw, mne.BaseEpochs or mne.Evoked

KINDS = {"Raw": mne.io.BaseRaw, "Epochs": mne.BaseEpochs, "Evoked": mne.Evoked}


def kind_of(inst: Inst) -> str:
    """Give ``"Raw"``, ``"Epochs"`` or ``"Evoked"``, or else the name of the type."""
    named = (name for name, cls in KINDS.items() if isinstance(inst, cls))
    return next(named, type(inst).__name__)


def load(inst: Inst) -> Inst:
    """Load ``inst`` in place if it is not in memory yet."""
    return inst if getattr(inst, "preload", True) else inst.load_data()


def loaded(inst: Inst) -> Inst:
    """Give ``inst`` if it is in memory, or else a copy that is."""
    return inst if getattr(inst, "preload", True) else inst.copy().load_data()


def spread(items: np.ndarray, most: int) -> np.ndarray:
    """Choose at most so many items, evenly spaced."""
    return items[np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def get_data(inst: Inst, picks: np.ndarray) -> np.ndarray:
    """Copy out some channels, refusing NaN and infinity by the channel's name."""
    data = inst.get_data(picks=picks)
    check_finite(data, [inst.ch_names[pick] for pick in picks])
    return data


def check_finite(data: np.ndarray, names: Sequence[str]) -> None:
    """Refuse NaN and infinity in data of shape (..., channels, times)."""
    # A sum is finite only if every term is, and needs no array of flags.
    with np.errstate(invalid="ignore", over="ignore"):
        finite = np.isfinite(data.sum(axis=-1)).reshape(-1, len(names)).all(axis=0)
    if not finite.all():
        broken = [name for name, ok in zip(names, finite, strict=True) if not ok]
        raise ValueError(
            f"There are NaN or infinite samples in {list_names(broken)}. Mark these "
            "channels as bad, or crop or fill in the gaps first."
        )


def set_data(inst: Inst, picks: np.ndarray, data: np.ndarray) -> None:
    """Overwrite some channels of a loaded object."""
    if isinstance(inst, mne.io.BaseRaw):
        inst[picks, :] = data
    elif isinstance(inst, mne.Evoked):
        inst.data[picks] = data
    elif np.may_share_memory(
        view := inst.get_data(copy=False), inst.get_data(copy=False)
    ):
        view[:, picks] = data
    else:  # MNE hands out no view while a projection is delayed
        inst.apply_function(lambda _: data, picks, channel_wise=False, verbose="error")


def annotation_onsets(raw: mne.io.BaseRaw) -> np.ndarray:
    """Give the onsets of ``raw.annotations`` in seconds on ``raw.times``."""
    return raw.annotations.onset - raw.first_time


def make_annotations(
    raw: mne.io.BaseRaw, onsets: Any, durations: Any, description: str
) -> mne.Annotations:
    """Make annotations that can be added to ``raw.annotations`` from ``raw.times``."""
    return mne.Annotations(
        np.asarray(onsets, dtype=float) + raw.first_time,
        durations,
        description,
        orig_time=raw.annotations.orig_time,
    )


def good_samples(raw: mne.io.BaseRaw) -> np.ndarray:
    """Flag the samples that lie in no ``BAD`` annotation."""
    good = np.ones(raw.n_times, dtype=bool)
    for start, stop in _annotated(raw, ("bad",)):
        good[start:stop] = False
    return good


def continuous_spans(raw: mne.io.BaseRaw) -> list[tuple[int, int]]:
    """Give the (start, stop) samples of the recordings that ``raw`` was joined from."""
    cuts = {0, int(raw.n_times)} | {start for start, _ in _annotated(raw, ("edge",))}
    return [(int(start), int(stop)) for start, stop in pairwise(sorted(cuts))]


def good_spans(raw: mne.io.BaseRaw) -> list[tuple[int, int]]:
    """Give the (start, stop) samples of stretches with no ``BAD`` span or join."""
    good = good_samples(raw)
    return [
        (first + start, first + stop)
        for first, last in continuous_spans(raw)
        for start, stop in true_runs(good[first:last])
    ]


def true_runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """Give the (start, stop) of each run of ``True``."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]


def _annotated(raw: mne.io.BaseRaw, prefixes: tuple[str, ...]) -> np.ndarray:
    notes = raw.annotations
    chosen = np.array([d.lower().startswith(prefixes) for d in notes.description], bool)
    # A mark on some channels for most of the time speaks of them, not of a span.
    own = np.array([len(names) > 0 for names in notes.ch_names], bool)
    chosen &= ~(own & (notes.duration > raw.duration / 2))
    onsets = annotation_onsets(raw)[chosen]
    spans = np.column_stack([onsets, onsets + notes.duration[chosen]])
    return np.clip(np.round(spans * raw.info["sfreq"]), 0, raw.n_times).astype(int)


def event_times(raw: mne.io.BaseRaw, events: Any, what: str) -> np.ndarray:
    """Turn times, an events array or an annotation's name into sorted times.

    ``what`` is the argument's name, for messages. A name matches whole, or after
    the slash of a BrainVision marker (``"R128"`` finds ``"Response/R128"``).
    """
    if isinstance(events, str):
        names = [str(name) for name in raw.annotations.description]
        chosen = [name == events for name in names]
        if not any(chosen):
            chosen = [name.rpartition("/")[2] == events for name in names]
        if not any(chosen):
            there = list_names(sorted(set(names)), 12) or "none"
            raise ValueError(
                f"{what}: the recording has no marker named {events!r}. "
                f"Its markers are: {there}."
            )
        return np.sort(annotation_onsets(raw)[np.array(chosen)])
    values = np.asarray(events, dtype=float)
    if values.ndim == 2 and values.shape[1] == 3:
        values = (values[:, 0] - raw.first_samp) / raw.info["sfreq"]
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError(
            f"{what} must be finite times in seconds, an events array of shape "
            f"(n, 3), or a marker's name; got an array of shape {values.shape}."
        )
    return np.sort(values)
