"""The runs of a recording, from a gradient step, a marker, a file or seconds."""

import io
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.log import warn
from ..core.transformer import Transformer
from ..io.text import decode_lines
from .clock import Clock, distance

_SHORTEST_TR = 0.25  # s; markers that come faster than this mark slices
_JITTER = 0.025  # of the TR; triggers that pass through a computer are tens of ms off
_MOST_LOST = 3  # markers in a row; a longer gap is a pause between runs
_NEIGHBOURS = 9  # intervals whose median is a run's TR
_FEWEST_VOLUMES = 3  # of a run; fewer are stray markers
_LEAST_REGULAR = 0.8  # share of the markers that must fall into runs


@dataclass
class Run:
    """One unbroken series of volumes, which may start with dummies."""

    times: np.ndarray
    marked: np.ndarray  # whether each had a marker, or was listed by the user
    tr: float


@dataclass
class Session:
    """The runs, and what else their source tells."""

    runs: list[Run]
    clock: Clock  # of the recording that they were found in, as far as it is known
    listed: bool = False  # whether the user listed the volumes
    beats: np.ndarray | None = None
    bad: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))  # start, stop


def read_session(volumes: Any, clock: Clock) -> Session:
    """Read any form of ``volumes``."""
    if isinstance(volumes, Transformer):
        return _from_gradient(volumes, clock)
    if isinstance(volumes, os.PathLike) or (
        isinstance(volumes, str)
        and (volumes.lower().endswith(".tsv") or os.path.isfile(volumes))
    ):
        return _from_file(Path(volumes).expanduser(), clock)
    if isinstance(volumes, str):
        return Session(_split(clock.markers(volumes)), clock)
    runs = _split(as_seconds(volumes, "volumes"))
    origin = clock.start if clock.knows_start else _origin(runs, clock)
    return Session(_moved(runs, origin), clock, listed=True)


def as_seconds(values: Any, what: str) -> np.ndarray:
    """Check and sort a list of times; ``what`` is the argument's name."""
    try:
        times = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        times = np.array(np.nan)
    if times.ndim != 1 or not np.isfinite(times).all():
        raise ValueError(
            f"{what} must be a fitted step, a marker's name, or finite seconds on "
            f"raw.times in one dimension; got {type(values).__name__} of shape "
            f"{times.shape}."
        )
    return np.sort(times)


def _from_gradient(step: Any, clock: Clock) -> Session:
    if not hasattr(step, "runs_"):
        raise ValueError(
            f"volumes must be a fitted GradientCleaner, but this {type(step).__name__} "
            "has found no volumes. Apply a GradientCleaner to the recording first."
        )
    if not len(step.volumes_):
        raise ValueError("The GradientCleaner found no scan, so there are no volumes.")
    parts = np.split(step.volumes_, step.runs_["n_volumes"].cumsum().to_numpy()[:-1])
    runs = [
        Run(times, distance(times, np.sort(step.markers_)) < _JITTER * tr, tr)
        for times, tr in zip(parts, step.runs_["tr"], strict=True)
    ]
    origin = _origin(runs, clock) if step.first_time_ is None else step.first_time_
    return _found_earlier(runs, clock, origin)


def _from_file(path: Path, clock: Clock) -> Session:
    table = _read_table(path)
    kinds = table["trial_type"].astype(str)
    rows = table[kinds == "volume"].sort_values("onset")
    if not len(rows) or not (rows["duration"] > 0).all():
        raise ValueError(
            f"{path} needs rows of trial_type 'volume', with the TR as their duration. "
            "Give the file that `mne-bcgica clean --events` wrote for a scan."
        )
    times, trs = rows["onset"].to_numpy(), rows["duration"].to_numpy()
    marked = np.ones(len(rows), bool)
    if "marked" in rows:
        marked = pd.to_numeric(rows["marked"], errors="coerce").to_numpy() == 1
    pauses = np.flatnonzero(np.abs(np.diff(times) / trs[:-1] - 1) > _JITTER) + 1
    runs = [
        Run(times[part], marked[part], float(np.median(trs[part])))
        for part in np.split(np.arange(len(times)), pauses)
    ]
    origin = _origin(runs, clock)
    session = _found_earlier(runs, clock, origin)
    if (beats := table["onset"][kinds == "heartbeat"]).size:
        session.beats = origin + np.sort(beats)
    bad = table.loc[kinds.str.lower().str.startswith("bad"), ["onset", "duration"]]
    session.bad = origin + bad.fillna(0).to_numpy().cumsum(axis=1)
    return session


def _read_table(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise FileNotFoundError(f"The events file {path} does not exist.")
    try:
        text = io.StringIO("\n".join(decode_lines(path.read_bytes())))
        table = pd.read_csv(text, sep="\t", dtype={"onset": float, "duration": float})
        if lacking := {"onset", "duration", "trial_type"} - set(table):
            raise ValueError(f"it has no column {' or '.join(sorted(lacking))}")
        if not np.isfinite(table["onset"]).all():
            raise ValueError("an onset is missing")
    except ValueError as error:
        raise ValueError(
            f"Cannot read {path} as a table of events with tabs between its cells: "
            f"{error}. Give the file from `mne-bcgica clean --events`."
        ) from None
    return table


def _origin(runs: list[Run], clock: Clock) -> float:
    marked = np.concatenate([run.times[run.marked] for run in runs])
    return clock.origin_of(marked, max(runs, key=lambda run: len(run.times)).tr)


def _moved(runs: list[Run], origin: float) -> list[Run]:
    return [Run(run.times + origin, run.marked, run.tr) for run in runs]


def _found_earlier(runs: list[Run], clock: Clock, origin: float) -> Session:
    """Place runs that were found in a recording of which the data may be a part."""
    runs = _moved(runs, origin)
    # Volumes beyond the data's end show that the data were cropped since.
    same_end = clock.knows_stop and runs[-1].times[-1] < clock.stop
    then = Clock(clock.annotations, origin, clock.stop, knows_stop=same_end)
    return Session(runs, then)


def _split(markers: np.ndarray) -> list[Run]:
    """Sort markers into runs. Doubled and stray ones go, and lost ones are filled."""
    steps = np.diff(markers)
    if len(steps) and np.quantile(steps, 0.75) < _SHORTEST_TR:
        raise ValueError(
            f"The volumes are {np.median(steps):.3f} s apart, so they are probably "
            "slices. Give one time a volume, or a fitted GradientCleaner."
        )
    markers = markers[np.diff(markers, prepend=-np.inf) > _SHORTEST_TR / 2]
    runs, rest = [], markers
    while len(rest) >= _FEWEST_VOLUMES:
        numbers, times = _follow(rest)
        if len(times) < _FEWEST_VOLUMES:
            rest = rest[1:]
            continue
        every = np.arange(numbers[-1] + 1)
        tr = float((times[-1] - times[0]) / numbers[-1])
        runs.append(Run(np.interp(every, numbers, times), np.isin(every, numbers), tr))
        rest = rest[rest > times[-1]]
    used = sum(run.marked.sum() for run in runs)
    if not runs or used < _LEAST_REGULAR * len(markers):
        raise ValueError(
            f"The {len(markers)} times given as volumes are not evenly spaced runs of "
            f"{_FEWEST_VOLUMES} or more. Check that they are the scanner's markers."
        )
    lost = sum((~run.marked).sum() for run in runs)
    if lost or used < len(markers):
        warn(
            f"{lost} missing volume marker(s) were filled in, and "
            f"{len(markers) - used} stray one(s) left out."
        )
    return runs


def _follow(markers: np.ndarray) -> tuple[list[int], list[float]]:
    """Give the volume numbers and times of the run that starts at the first marker."""
    tr = np.quantile(np.diff(markers[: _NEIGHBOURS + 1]), 0.5, method="lower")
    numbers, times = [0], [markers[0]]
    for time in markers[1:]:
        count = round(ratio := (time - times[-1]) / tr)
        if count > _MOST_LOST + 1:
            break
        if count and abs(ratio - count) < _JITTER:
            numbers.append(numbers[-1] + count)
            times.append(time)
    return numbers, times
