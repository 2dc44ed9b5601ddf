"""Step 1: whether the scalp channels show a gradient artifact, and which show it best.

The artifact is on nearly all of them, with one period. A photodiode, a trigger or a
calibration signal that is typed as EEG repeats as well, but does so alone.
"""

import re
from functools import cached_property

import mne
import numpy as np

from ...core.channels import bare_name, pick_channels
from ...core.data import spread
from .. import tuned
from .periodicity import likeness, slice_likeness

# Whatever is wired to the body picks up the gradients.
LEADS = ("eeg", "seeg", "ecog", "dbs", "ecg", "eog", "emg", "cwl")
_SCALP_NAME = re.compile(r"(fp|af|f[ct]?|cp?|tp?|po?|o|i)(z|\d\d?)h?(-\w+)?")
_MOST_VOTERS = 12


def has_gradient(raw: mne.io.BaseRaw) -> bool:
    """Tell whether uncorrected scanning fills a tenth or more of a recording.

    It reads a few seconds of a few channels, so ``raw`` need not be loaded.
    """
    if not len(picks := pick_channels(raw.info, roles=LEADS)):
        return False
    vote = Vote(raw, choose_voters(raw.info, picks), sample_seconds(raw, 20))
    dwarfed = (vote.scores > tuned.UNCORRECTED).sum(axis=1)
    scanning = vote.scanning & (dwarfed >= tuned.UNCORRECTED_SHARE * vote.n_live)
    return bool(scanning.mean() >= 0.1)


def choose_voters(info: mne.Info, picks: np.ndarray) -> np.ndarray:
    """Give a few of ``picks`` that are surest to be on the scalp, or else any leads."""
    brain = picks[np.isin(picks, pick_channels(info))]
    named = [i for i in brain if _SCALP_NAME.fullmatch(bare_name(info.ch_names[i]))]
    if named and len(named) >= min(3, len(brain) / 3):  # not one name among numbers
        brain = np.array(named)
    return spread(brain if len(brain) else picks, _MOST_VOTERS)


def sample_seconds(raw: mne.io.BaseRaw, count: int) -> np.ndarray:
    """Give the first samples of seconds from all over a recording."""
    length = min(raw.n_times, round(raw.info["sfreq"]))
    count = min(count, raw.n_times // length)
    # Steps of the golden ratio cannot keep time with the silences of sparse scanning.
    places = np.sort((0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1)
    return (places * (raw.n_times - length)).astype(int)


class Vote:
    """The slice likeness of some channels in the seconds that begin at ``starts``."""

    def __init__(
        self, raw: mne.io.BaseRaw, voters: np.ndarray, starts: np.ndarray
    ) -> None:
        sfreq, self.voters = raw.info["sfreq"], voters
        self.seconds = np.c_[starts, starts + min(raw.n_times, round(sfreq))]
        windows = _read(raw, voters, self.seconds)
        self._curves = np.array([slice_likeness(window, sfreq) for window in windows])
        self.scores = self._curves.max(axis=-1)  # (seconds, voters)
        self.n_live = _is_live(windows).sum(axis=1)
        self._curves[~_is_live(windows)] = self.scores[~_is_live(windows)] = 0

    @cached_property
    def _support(self) -> np.ndarray:
        """Gives how many voters repeat in each second at each voter's best lag."""
        counts = (self._curves > tuned.SHARED).sum(axis=1)
        return np.take_along_axis(counts, self._curves.argmax(axis=-1), axis=1)

    @cached_property
    def scanning(self) -> np.ndarray:
        """Flags the seconds in which most voters bear out one that shows slices."""
        borne_out = self._support > self.n_live[:, None] / 2
        return (borne_out & (self.scores > tuned.SLICE_LIKE)).any(axis=1)

    def merits(self) -> np.ndarray:
        """Rate each voter as a guide; below zero if it repeats on its own."""
        alone = (self.scores > tuned.SLICE_LIKE) & (
            2 * self._support < self.n_live[:, None]
        )
        merit = (self.scores.astype(float) ** tuned.GUIDE_POWER).sum(axis=0).round(6)
        return np.where(alone.any(axis=0), -alone.sum(axis=0), merit)


def share_repeating(
    raw: mne.io.BaseRaw, voters: np.ndarray, first: float, second: float, length: int
) -> float:
    """Step 4: give the share of live voters in which two volumes are alike.

    It is NaN if none is live, as in a pause.
    """
    starts = np.round([first, second]).astype(int)
    volumes = _read(raw, voters, np.c_[starts, starts + length])
    slopes = np.gradient(volumes[:, _is_live(volumes).all(axis=0)], axis=-1)
    lag, sfreq = second - first - starts[1] + starts[0], raw.info["sfreq"]
    alike = [
        likeness(a, b, lag, sfreq) > tuned.SHARED for a, b in zip(*slopes, strict=True)
    ]
    return float(np.mean(alike)) if alike else np.nan


def _read(raw: mne.io.BaseRaw, picks: np.ndarray, spans: np.ndarray) -> np.ndarray:
    windows = np.array([raw.get_data(picks, start, stop) for start, stop in spans])
    return np.nan_to_num(windows, posinf=0, neginf=0)


def _is_live(windows: np.ndarray) -> np.ndarray:
    """Flag the rows that take more values than a flat line or a digital one does."""
    levels = np.count_nonzero(np.diff(np.sort(windows)), axis=-1) + 1
    return levels > tuned.DIGITAL_LEVELS
