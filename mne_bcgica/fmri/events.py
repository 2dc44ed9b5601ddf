"""Trials as a table of events for an fMRI model."""

from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.utils import logger

from ..core.channels import list_names
from ..core.log import Verbose, log_level, warn
from .clock import Clock, distance, trial_times
from .stored import Series, check_slice_time_ref, is_list, stored_series
from .volumes import read_session

_EARLIEST = -24.0  # s; nilearn's min_onset, before which it models no event
# Of the modulation's spread. With such a mean, a region that responds alike to every
# trial gives the modulated regressor a tenth of its t value.
_MOST_MEAN = 0.1


def fmri_events(
    epochs: mne.BaseEpochs,
    volumes: Any,
    modulation: Any = None,
    *,
    parametric: bool | None = None,
    duration: Any = None,
    image: Any = None,
    n_volumes: Any = None,
    n_dummies: Any = None,
    run: int | None = None,
    slice_time_ref: float = 0.0,
    raw: mne.io.BaseRaw | None = None,
    events: np.ndarray | None = None,
    verbose: Verbose = None,
) -> pd.DataFrame | list[pd.DataFrame]:
    """Give trials as nilearn's table of events, with time 0 at the first stored volume.

    Parameters
    ----------
    epochs : mne.Epochs
        The trials of one recording, which may have been cropped or resampled.
    volumes : GradientCleaner | str | path-like | array
        A fitted gradient step, the name of the volume marker, the file from
        ``mne-bcgica clean --events``, or seconds on ``raw.times``.
    modulation : array | pandas.Series | str | None
        A number for each trial, or for each event before any was dropped, or the name
        of a column of ``epochs.metadata``.
    parametric : bool | None
        ``True`` lists each trial twice: under its condition with a height of 1, and
        under ``<condition>_modulated`` with the modulation, standardised within its
        condition and run. The second then tests the modulation alone. ``False`` makes
        the modulation the height of the one row. So does ``None``, but it warns if
        that mixes the modulation with the mean response.
    duration : float | array | None
        The seconds that trials last, or each does. By default it is that of the
        annotations that they were made from, or else 0.
    image : path-like | nibabel image | list | None
        The fMRI series, or one for each run, to check the count of volumes against.
    n_volumes : int | list of int | None
        Its number of volumes, in place of ``image``.
    n_dummies : int | list of int | None
        How many of a run's ``volumes`` come before the image's first. By default,
        those before the first marker.
    run : int | None
        The one run that is wanted, counted from 1.
    slice_time_ref : float
        The share of the TR, from 0 to 1, that slices were corrected to. Onsets become
        earlier by that much, so do not also give it to nilearn.
    raw : mne.io.Raw | None
        The recording that the trials were cut from. Loaded Epochs forget where it
        began, which matters if it was cropped and ``volumes`` is no gradient step.
    events : array, shape (n_events, 3) | None
        The events that the trials were cut at. Those that were dropped still moved
        the blood, and are then listed under ``<condition>_dropped``.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    pandas.DataFrame | list of pandas.DataFrame
        The columns ``onset``, ``duration``, ``trial_type`` and ``modulation``, by
        onset. Several runs, or a list of images, give a list with a table a run.
    """
    if not isinstance(epochs, mne.BaseEpochs):
        raise TypeError(f"epochs must be Epochs, but got {type(epochs).__name__}.")
    if raw is not None and not isinstance(raw, mne.io.BaseRaw):
        raise TypeError(f"raw must be Raw or None, but got {type(raw).__name__}.")
    if parametric and modulation is None:
        raise ValueError("parametric=True needs a modulation.")
    check_slice_time_ref(slice_time_ref)
    with log_level(verbose):
        if not epochs.preload:
            epochs = epochs.copy().drop_bad()
        if not len(epochs):
            raise ValueError("There are no epochs. See epochs.drop_log for the reason.")
        if epochs.annotations is None:
            warn(
                "These epochs carry no annotations. If they were joined by "
                "concatenate_epochs, their times have shifted: give each recording's "
                "epochs on their own."
            )
        clock = Clock.of_epochs(epochs) if raw is None else Clock.of_raw(raw)
        session = read_session(volumes, clock)
        every = stored_series(session, image, n_volumes, n_dummies, run)
        trials = _trials(epochs, clock, modulation, duration, events)
        parts = [trials[_during(trials["onset"], series)] for series in every]
        _check_coverage(trials, parts, every, whole=len(every) == len(session.runs))
        if parametric is None and modulation is not None:
            _check_mean(trials)
        tables = [
            _table(part, series.start + slice_time_ref * series.tr, bool(parametric))
            for part, series in zip(parts, every, strict=True)
        ]
    return (
        tables if len(tables) > 1 or is_list(image) or is_list(n_volumes) else tables[0]
    )


def _trials(
    epochs: mne.BaseEpochs, clock: Clock, modulation: Any, duration: Any, events: Any
) -> pd.DataFrame:
    """Give a row for each trial, and then one for each event that was dropped."""
    names = {code: name for name, code in epochs.event_id.items()}
    rows = np.vstack([epochs.events, _dropped(epochs, events)])
    trials = pd.DataFrame(
        {
            "onset": trial_times(epochs, rows),
            "duration": 0.0,
            "trial_type": [names[code] for code in rows[:, 2]],
            "modulation": 1.0,
            "kept": np.arange(len(rows)) < len(epochs),
        }
    )
    if modulation is not None:
        trials.loc[trials["kept"], "modulation"] = _values(
            epochs, modulation, "modulation"
        )
    if duration is None:
        one_sample = trial_times(epochs, np.ones((1, 3)))[0]
        for name, part in trials.groupby("trial_type"):
            trials.loc[part.index, "duration"] = _annotated_durations(
                clock.annotations, part["onset"].to_numpy(), str(name), one_sample
            )
    else:
        lengths = np.full(len(epochs), duration) if np.isscalar(duration) else duration
        if (lengths := _values(epochs, lengths, "duration")).min() < 0:
            raise ValueError("duration must be 0 or more, in seconds.")
        trials["duration"] = np.median(lengths)
        trials.loc[trials["kept"], "duration"] = lengths
    trials.loc[~trials["kept"], "trial_type"] += "_dropped"
    return trials


def _dropped(epochs: mne.BaseEpochs, events: Any) -> np.ndarray:
    """Give the events of the trials' conditions that have no trial."""
    if events is None:
        lost = [log for log in epochs.drop_log if log and "IGNORED" not in log]
        if lost:
            logger.info(f"{len(lost)} dropped trial(s) are not listed; see events")
        return epochs.events[:0]
    events = np.asarray(events)
    if events.shape[1:] != (3,) or not np.isin(epochs.events[:, 0], events[:, 0]).all():
        raise ValueError("events must be the array that the epochs were made from.")
    ours = np.isin(events[:, 2], list(epochs.event_id.values()))
    return events[ours & ~np.isin(events[:, 0], epochs.events[:, 0])].astype(int)


def _values(epochs: mne.BaseEpochs, given: Any, what: str) -> np.ndarray:
    """Give a finite number for each trial that was kept."""
    if isinstance(given, str):
        there = [] if epochs.metadata is None else list(map(str, epochs.metadata))
        if given not in there:
            raise ValueError(
                f"{what}: epochs.metadata has no column {given!r}. Its columns are: "
                f"{list_names(there) or 'none'}."
            )
        given = epochs.metadata[given].to_numpy()
    # A plain 0, 1, 2 counts rows. Any other index is that of MNE's metadata.
    if (
        isinstance(given, pd.Series)
        and not given.index.equals(pd.RangeIndex(len(given)))
        and np.isin(epochs.selection, given.index).all()
    ):
        given = given.loc[epochs.selection]
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must hold numbers.") from None
    if values.shape == (len(epochs.drop_log),) and len(values) != len(epochs):
        values = values[epochs.selection]
    if values.shape != (len(epochs),):
        raise ValueError(
            f"{what} has shape {values.shape}, but needs a number for each of the "
            f"{len(epochs)} trials, or of the {len(epochs.drop_log)} events before any "
            "was dropped."
        )
    if not (finite := np.isfinite(values)).all():
        raise ValueError(
            f"{what} is NaN or infinite in {(~finite).sum()} trial(s). Drop them from "
            "the epochs, and pass events to keep them in the model."
        )
    return values


def _annotated_durations(
    notes: mne.Annotations, onsets: np.ndarray, name: str, one_sample: float
) -> np.ndarray:
    """Give the durations of the kind of annotation that stands at every onset."""
    for kind in sorted(set(notes.description), key=lambda kind: (kind != name, kind)):
        chosen = notes.description == kind
        times, lengths = notes.onset[chosen], notes.duration[chosen]
        if (
            not kind.lower().startswith("bad")
            and distance(onsets, times).max() < one_sample
        ):
            return lengths[np.abs(onsets[:, None] - times).argmin(axis=1)]
    return np.zeros(len(onsets))


def _during(onsets: pd.Series, series: Series) -> pd.Series:
    """Flag the trials whose response falls into a run."""
    first = max(series.start + _EARLIEST, min(series.earliest, series.start))
    return (onsets >= first) & (onsets < series.stop)


def _check_coverage(
    trials: pd.DataFrame, parts: list[pd.DataFrame], every: list[Series], whole: bool
) -> None:
    used = sum(part["kept"].sum() for part in parts)
    if not used:
        raise ValueError(
            f"No trial falls into a run: they lie from {trials['onset'].min():.0f} to "
            f"{trials['onset'].max():.0f} s, and the volumes from {every[0].start:.0f} "
            f"to {every[-1].stop:.0f} s. Check that both are of one recording."
        )
    if whole and (outside := trials["kept"].sum() - used):
        warn(f"{outside} trial(s) lie outside the scan, and are left out.")


def _check_mean(trials: pd.DataFrame) -> None:
    values = trials[trials["kept"]].groupby("trial_type")["modulation"]
    if (values.mean().abs() > _MOST_MEAN * values.std(ddof=0)).any():
        warn(
            "The modulation's mean is not 0, so a region that responds alike to every "
            "trial will seem to follow it. Pass parametric=True to model the mean "
            "response apart, or parametric=False to keep these heights."
        )


def _table(trials: pd.DataFrame, zero: float, parametric: bool) -> pd.DataFrame:
    if parametric:
        kept = trials[trials["kept"]]
        values = kept.groupby("trial_type")["modulation"]
        varies = values.transform("max") > values.transform("min")
        modulated = kept.assign(
            trial_type=kept["trial_type"] + "_modulated",
            modulation=(kept["modulation"] - values.transform("mean"))
            / values.transform("std"),
        )
        trials = pd.concat([trials.assign(modulation=1.0), modulated[varies]])
    table = trials.assign(onset=trials["onset"] - zero).drop(columns="kept")
    return table.sort_values("onset", kind="stable", ignore_index=True)
