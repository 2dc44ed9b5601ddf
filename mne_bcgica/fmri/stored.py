"""Which of the volumes that were scanned are in the image."""

import os
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from mne.utils import logger

from ..core.log import warn
from .volumes import Run, Session

_MOST_DUMMY_SECONDS = 20.0  # the magnetisation is steady after 5 T1, about 10 s
_TR_TOLERANCE = 0.02  # headers round the TR
_SLACK = 0.05  # of the TR, by which a recording's end may be mistimed
_TIME_UNITS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


@dataclass
class Series:
    """The volumes of one image. Time 0 is ``start``."""

    number: int  # of the run, from 1
    start: float
    tr: float
    n_volumes: int
    earliest: float  # when the run before it ended

    @property
    def stop(self) -> float:
        """Give the time at which the last volume ends."""
        return self.start + self.n_volumes * self.tr


def stored_series(
    session: Session, image: Any, n_volumes: Any, n_dummies: Any, run: int | None
) -> list[Series]:
    """Give the stored volumes of run number ``run``, or of every run."""
    numbers = list(range(1, len(session.runs) + 1))
    if run is not None:
        if not isinstance(run, Integral) or run not in numbers:
            raise ValueError(f"run counts from 1, but got {run!r}. {_listing(session)}")
        numbers = [run]
    if image is not None and n_volumes is not None:
        raise ValueError("Give either image or n_volumes, not both.")
    given = image if n_volumes is None else n_volumes
    if given is None:
        given = [None] * len(numbers)
    if not is_list(n_dummies):
        n_dummies = [n_dummies] * len(numbers)
    given = given if is_list(given) else [given]
    if not len(given) == len(n_dummies) == len(numbers):
        raise ValueError(
            f"{_listing(session)} Give a list with an image, a number of volumes or a "
            "number of dummies for each run, or choose one with run."
        )
    found = []
    for number, item, dummies in zip(numbers, given, n_dummies, strict=True):
        this = session.runs[number - 1]
        count = None if item is None else _count(item, this.tr)
        first, count = _reconcile(session, number, count, _whole(dummies, "n_dummies"))
        logger.info(f"Run {number}: {count} volumes after {max(first, 0)} dummies")
        start = this.times[max(first, 0)] + min(first, 0) * this.tr
        ends = [run.times[-1] + run.tr for run in session.runs[: number - 1]]
        found.append(Series(number, start, this.tr, count, max(ends, default=-np.inf)))
    return found


def is_list(value: Any) -> bool:
    """Tell a setting for each run from one for a single run."""
    return isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.ndim == 1
    )


def check_slice_time_ref(value: Any) -> None:
    """Refuse a reference that is not a share of the TR."""
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(
            f"slice_time_ref is a share of the TR, from 0 to 1; got {value!r}."
        )


def _listing(session: Session) -> str:
    sizes = ", ".join(str(len(run.times)) for run in session.runs)
    return f"The recording has {len(session.runs)} run(s), of {sizes} volumes."


def _whole(value: Any, what: str, least: int = 0) -> int | None:
    if value is not None and (not isinstance(value, Integral) or value < least):
        raise ValueError(f"{what} must be a whole number from {least}; got {value!r}.")
    return None if value is None else int(value)


def _count(image: Any, tr: float) -> int | None:
    """Give the number of volumes of an image, which may be just that number."""
    import nibabel

    if isinstance(image, Real):
        return _whole(image, "n_volumes", 2)
    if isinstance(image, str | os.PathLike):
        try:
            image = nibabel.load(Path(image).expanduser())
        except nibabel.filebasedimages.ImageFileError as error:
            raise ValueError(f"{image} is not an image. Give a NIfTI file.") from error
    if not isinstance(image, nibabel.spatialimages.SpatialImage) or image.ndim != 4:
        raise ValueError(
            "image must be a series of volumes in four dimensions, as a file or a "
            "nibabel image. For any other, give n_volumes."
        )
    if isinstance(image, nibabel.Nifti1Pair):
        unit = _TIME_UNITS.get(image.header.get_xyzt_units()[1], 0.0)
        stated = unit * image.header.get_zooms()[3]
        # Many programs leave 0 or 1 in the header.
        if stated not in (0, 1) and abs(stated / tr - 1) > _TR_TOLERANCE:
            warn(
                f"The image's header has a TR of {stated:g} s, but the volumes are "
                f"{tr:.3f} s apart. Check that it is the image of this run."
            )
    return image.shape[3]


def _reconcile(
    session: Session, number: int, count: int | None, dummies: int | None
) -> tuple[int, int]:
    """Give the index of the first stored volume in a run, and how many are stored.

    The index is negative if the recording was cropped after that volume.
    """
    run, clock = session.runs[number - 1], session.clock
    total, marked = len(run.times), np.flatnonzero(run.marked)
    # Had there been another volume, would the recording have shown it?
    open_start = run.times[0] - run.tr < clock.start
    open_end = run.times[-1] + (1 - _SLACK) * run.tr > clock.stop
    ends_inside = open_end and clock.knows_stop
    cropped = clock.knows_start and clock.start > 0
    facts = f"Run {number} has {total} volumes, {len(marked) or 'none'} with a marker"
    if count is not None:
        facts += f", and its image has {count}"
    if dummies is None and not len(marked):
        return _without_markers(run, count, facts, open_start, ends_inside)

    first = int(marked[0]) if dummies is None else dummies
    if (left := total - first) < 2:
        raise ValueError(f"{facts}. That leaves no series after {first} dummies.")
    if count is None:
        if dummies is None and not first and open_start and not session.listed:
            _doubt_the_start(facts, cropped)
        return first, left
    if count == left or (dummies is not None and count < left):
        return first, count
    if dummies is None:
        if count == marked[-1] + 1 - first:  # the scanner ran on, without storing
            return first, count
        if count == total and not ends_inside:  # the markers started late
            return 0, count
    begins_inside = open_start and not first and dummies is None
    if count > left and ends_inside and not begins_inside:
        warn(
            f"{facts}. The recording ends within the run, so the last {count - left} "
            "have no EEG, and the counts cannot confirm the first volume."
        )
        return first, count
    room = run.times[0] + (total - count + _SLACK) * run.tr >= 0
    if count > left and begins_inside and not open_end and room and cropped:
        warn(
            f"{facts}. The recording was cropped within the run, so volumes are "
            "counted back from the last marker."
        )
        return total - count, count
    if count < left:
        raise ValueError(
            f"{facts}. The {left - count} too many may be at the start (dummies with "
            "markers, or volumes that were deleted) or at the end (a scan that was "
            "stopped), or the image is of another run. Say how many come before the "
            "image's first volume with n_dummies."
        )
    raise ValueError(
        f"{facts}, which is {count - left} more than follow the first "
        f"{'marker' if dummies is None else f'{dummies}'}. The image is of another "
        "run, markers were lost, or the recording was cropped. Use a GradientCleaner "
        "that was fitted on the whole recording, and n_dummies if the markers start "
        "late."
    )


def _doubt_the_start(facts: str, cropped: bool) -> None:
    doubt = (
        f"{facts}, but the recording may begin after the run did, so its first marker "
        "need not be the image's first volume. Give the image or n_volumes, or "
        "n_dummies=0 if it is."
    )
    if cropped:
        raise ValueError(doubt)
    warn(doubt)


def _without_markers(
    run: Run, count: int | None, facts: str, open_start: bool, ends_inside: bool
) -> tuple[int, int]:
    """Count back from the run's end, since dummies come first."""
    total = len(run.times)
    if count is None:
        cause = "Dummy volumes look like any other. Give the image, n_volumes or"
    elif ends_inside:
        cause = "The recording ends within the run, so we cannot count back. Give"
    elif count > total:
        cause = "The recording begins too late" if open_start else "They do not match"
        raise ValueError(f"{facts}. {cause}: check that the image is of this run.")
    elif (total - count) * run.tr > _MOST_DUMMY_SECONDS:
        cause = "So many dummies are unlikely. Check the image, or give"
    else:
        if count < total:
            warn(
                f"{facts}. The first {total - count} are taken for dummies, which is "
                "right unless the scan was stopped within a volume. Confirm it with "
                "n_dummies."
            )
        return total - count, count
    raise ValueError(f"{facts}. {cause} n_dummies.")
