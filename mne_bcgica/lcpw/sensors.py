"""Bringing trials and lead fields into one space of independent channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from ..core.channels import channel_roles, list_names, pick_channels, ssp_projector
from ..core.data import get_data
from ..core.log import warn
from ..numerics.whitening import per_type

TYPES = ("eeg", "mag", "grad")
_RANK_FLOOR = 1e-10  # of the largest eigenvalue; single precision leaves 1e-14
_MOST_OFFSET = 0.2  # share of the power; band-passed windows have next to none


@dataclass
class Windows:
    """The task and control samples, as (trials, channels, times)."""

    task: np.ndarray
    control: np.ndarray
    names: list[str]
    types: np.ndarray

    def take(self, rows: np.ndarray) -> "Windows":
        """Give some of the channels."""
        names = [self.names[row] for row in rows]
        task, control = self.task[:, rows], self.control[:, rows]
        return Windows(task, control, names, self.types[rows])


def cut_windows(
    epochs: mne.BaseEpochs, picks: np.ndarray, task: Any, control: Any
) -> Windows:
    """Cut out both windows of the trials that touch no bad span."""
    spans = _samples(epochs, task, "task"), _samples(epochs, control, "control")
    if max(span.start for span in spans) < min(span.stop for span in spans):
        raise ValueError(
            f"The task window {task} and the control window {control} overlap. "
            "Choose windows that share no sample."
        )
    trials = _good_trials(epochs, spans)
    data = get_data(epochs, picks)
    names = [epochs.ch_names[pick] for pick in picks]
    first, second = (data[trials, :, span] for span in spans)
    return Windows(first, second, names, channel_roles(epochs.info)[picks])


def read_windows(
    epochs: mne.BaseEpochs, forward: mne.Forward, picks: Any, task: Any, control: Any
) -> Windows:
    """Cut out both windows of the channels that are modelled and not flat."""
    picked = _modelled_channels(epochs.info, forward, picks)
    windows = cut_windows(epochs, picked, task, control)
    first, second, names = windows.task, windows.control, windows.names
    live = np.ptp(first, axis=-1).any(axis=0) | np.ptp(second, axis=-1).any(axis=0)
    if not live.any():
        raise ValueError("Every channel is flat. Check the epochs and picks.")
    if not live.all():
        flat = [name for name, ok in zip(names, live, strict=True) if not ok]
        warn(f"Flat channels are left out: {list_names(flat)}. Mark them as bad.")
        windows = windows.take(np.flatnonzero(live))
    offsets = (windows.task.mean(axis=-1) ** 2).mean(axis=0)
    powers = np.einsum("kct,kct->c", windows.task, windows.task)
    if np.median(offsets * windows.task[:, 0].size - _MOST_OFFSET * powers) > 0:
        warn(
            "Offsets and drift make up much of these epochs, and will be mapped as "
            "well. Band-pass the recording to the rhythm first, as in filter(8, 13)."
        )
    return windows


def _samples(epochs: mne.BaseEpochs, window: Any, what: str) -> slice:
    """Give the samples from a window's start up to, but without, its stop."""
    times, sfreq = epochs.times, epochs.info["sfreq"]
    try:
        start, stop = window
        first = 0 if start is None else round((start - times[0]) * sfreq)
        last = len(times) if stop is None else round((stop - times[0]) * sfreq)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{what} must be (start, stop) in seconds, with None for an end of the "
            f"epochs; got {window!r}."
        ) from error
    if not (0 <= first < len(times) and 0 < last <= len(times)):
        raise ValueError(
            f"The {what} window {window} reaches outside the epochs, which run from "
            f"{times[0]:g} to {times[-1]:g} s. Set {what} within them, or make longer "
            "epochs."
        )
    if last - first < 2:
        raise ValueError(
            f"The {what} window {window} holds fewer than two samples. Give a stop "
            "that is well after the start."
        )
    return slice(first, last)


def _good_trials(epochs: mne.BaseEpochs, spans: Sequence[slice]) -> np.ndarray:
    """Flag the trials whose windows touch no ``BAD`` annotation."""
    if not len(epochs):
        raise ValueError("There are no epochs. See epochs.drop_log for the reason.")
    edges = [epochs.times[[span.start, span.stop - 1]] for span in spans]
    good = np.ones(len(epochs), dtype=bool)
    for trial, notes in enumerate(epochs.get_annotations_per_epoch()):
        good[trial] = not any(
            name.lower().startswith("bad") and onset < stop and onset + length > start
            for onset, length, name, *_ in notes
            for start, stop in edges
        )
    if not good.any():
        raise ValueError(
            "Every trial overlaps a BAD annotation. Choose other windows, or remove "
            "the annotations."
        )
    return good


def _modelled_channels(info: mne.Info, forward: mne.Forward, picks: Any) -> np.ndarray:
    picked = pick_channels(info, picks, TYPES)
    model = forward["info"]["ch_names"]
    known = np.array([info.ch_names[pick] in model for pick in picked], dtype=bool)
    if not known.any():
        raise ValueError(
            "None of the good EEG or MEG channels that were picked is in the forward "
            f"model, which has {list_names(model)}. Check picks, and make the "
            "forward model from these epochs' info."
        )
    if lost := [info.ch_names[pick] for pick in picked[~known]]:
        warn(
            f"Channels that the forward model lacks are left out: {list_names(lost)}. "
            "Make the forward model from these epochs' info, or set picks."
        )
    check_compensation(info, picked[known], forward)
    return picked[known]


def check_compensation(info: mne.Info, picks: np.ndarray, forward: mne.Forward) -> None:
    """Refuse MEG whose gradient compensation is not the forward model's."""
    model = {channel["ch_name"]: channel for channel in forward["info"]["chs"]}
    for channel in (info["chs"][pick] for pick in picks):
        # A coil type's upper 16 bits are its grade of gradient compensation.
        if channel["coil_type"] >> 16 != model[channel["ch_name"]]["coil_type"] >> 16:
            raise ValueError(
                "The data and the forward model differ in their gradient "
                "compensation. Make the forward model from these data's info."
            )


def projector(
    projs: Sequence[mne.Projection], names: Sequence[str], types: np.ndarray
) -> np.ndarray:
    """Give the matrix that applies all projectors and the average EEG reference.

    It gives the same whatever the EEG's reference was, and whether or not the
    projectors were applied before, even to more channels.
    """
    return ssp_projector(projs, names, (types == "eeg").astype(float))


def reduction(info: mne.Info, windows: Windows) -> np.ndarray:
    """Give the (rank, channels) matrix that both data and lead fields go through.

    It projects, scales every sensor type to the power of the first, and keeps the
    dimensions that the data fill.
    """
    matrix = projector(info["projs"], windows.names, windows.types)
    scatter = sum(x @ x.T for part in (windows.task, windows.control) for x in part)
    powers = np.diag(matrix @ scatter @ matrix.T)
    sizes = per_type(powers, windows.types, pool=np.mean)
    live = sizes > _RANK_FLOOR * per_type(np.diag(scatter), windows.types, pool=np.mean)
    first = next((s for k in TYPES for s in sizes[live & (windows.types == k)]), 0.0)
    matrix *= np.sqrt(first / np.where(live, sizes, np.inf))[:, None]
    values, vectors = np.linalg.eigh(matrix @ scatter @ matrix.T)
    return vectors[:, values > _RANK_FLOOR * values[-1]].T @ matrix


def lead_fields(
    forward: mne.Forward, names: Sequence[str], sources: np.ndarray, matrix: np.ndarray
) -> np.ndarray:
    """Give (sources, orientations, rows of ``matrix``), along the head's x, y and z.

    ``sources`` must ascend.
    """
    rows = {name: row for row, name in enumerate(forward["sol"]["row_names"])}
    gain = forward["sol"]["data"].reshape(len(rows), forward["nsource"], -1)
    if len(sources) < forward["nsource"]:
        gain = gain.take(sources, axis=1)
    gain = gain[[rows[name] for name in names]].reshape(len(names), -1)
    leads = (gain.T @ matrix.T).reshape(len(sources), -1, len(matrix))
    # A sphere model has no value for a source at its very centre.
    leads[~np.isfinite(leads[..., 0]).all(axis=1)] = 0
    if leads.shape[1] == 3 and forward["surf_ori"]:
        return forward["source_nn"].reshape(-1, 3, 3)[sources].mT @ leads
    return leads
