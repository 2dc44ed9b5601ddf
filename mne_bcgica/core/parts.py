"""Cutting a recording into segments, and handing back its parts."""

from typing import Any

import mne
import numpy as np

from .channels import pick_channels
from .data import Inst, continuous_spans, get_data, good_spans, load, set_data


def good_segments(inst: Inst, data: np.ndarray) -> list[np.ndarray]:
    """Give views of the trials, or of the stretches between bad spans and joins."""
    if not isinstance(inst, mne.io.BaseRaw):
        return list(data)
    return [data[:, start:stop] for start, stop in good_spans(inst)]


def continuous_segments(inst: Inst, data: np.ndarray) -> list[np.ndarray]:
    """Give views of the trials, or of the recordings that were joined."""
    if not isinstance(inst, mne.io.BaseRaw):
        return list(data)
    return [data[:, start:stop] for start, stop in continuous_spans(inst)]


def fitting_data(
    inst: Inst, picks: Any, fewest: int, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """Give the good brain channels that are not flat, and their samples."""
    chosen = pick_channels(inst.info, picks)
    if len(chosen) >= fewest:
        data = get_data(inst, chosen)
        if not (segments := good_segments(inst, data)):
            raise ValueError(
                f"{method} has nothing to fit: all of the data are marked as bad. "
                "Remove some BAD annotations, or keep some trials."
            )
        live = np.any([np.ptp(segment, axis=1) > 0 for segment in segments], axis=0)
        if live.sum() >= fewest:
            return chosen[live], data if live.all() else data[..., live, :]
        chosen = chosen[live]
    raise ValueError(
        f"{method} needs {fewest} or more good EEG or MEG channels that are not flat, "
        f"but there are {len(chosen)}. Check picks, the channel types and info['bads']."
    )


def part_of(inst: Inst, picks: np.ndarray, data: np.ndarray, rest: bool) -> Inst:
    """Copy ``inst`` with ``data`` in ``picks``, and zeros elsewhere unless ``rest``."""
    part = load(inst.copy())
    others = np.setdiff1d(np.arange(len(inst.ch_names)), picks)
    if not rest and len(others):
        set_data(part, others, np.zeros_like(part.get_data(picks=others)))
    set_data(part, picks, data)
    return part
