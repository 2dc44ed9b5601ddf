"""Muscle bursts, shrunk in a channel x frequency x segment tensor."""

from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import mne
import numpy as np

from ..core.channels import frontal_channels, list_names, match_channels
from ..core.data import (
    Inst,
    continuous_spans,
    get_data,
    good_spans,
    make_annotations,
    true_runs,
)
from ..core.log import Verbose, warn
from ..core.parts import fitting_data, good_segments
from ..core.report import Panel
from ..core.store import saved
from ..core.transformer import Change, Transformer
from ..numerics.whitening import per_type
from ..viz.change import change_panels
from .blinks import estimate_eyes, fit_eyes
from .bursts import Quiet, estimate_muscle, find_bursts, find_unrepaired, fit_quiet
from .figures import burst_panels
from .stft import STFT

_HOP_SECONDS = 0.2  # half a frame: shorter blurs frequency, longer blurs onsets
_SHORTEST_TRIAL = 0.4  # seconds
_EMG_BAND = (25.0, 80.0)  # Hz: above most brain rhythms, and strong in every muscle
_LOWEST_SFREQ = 80.0
_LOWEST_LOWPASS = 40.0
_FEWEST_FRAMES = 10
_MOST_MAPS = 8
_BAD = "BAD_muscle"

_Flags = list[np.ndarray]  # on the samples of each piece


@dataclass
class _Pieces:
    """Views of the data, cut at trials, joins and the ends of bad spans."""

    views: list[np.ndarray]
    starts: np.ndarray  # in samples, with trials laid end to end
    good: np.ndarray

    @classmethod
    def of(cls, inst: Inst, data: np.ndarray) -> "_Pieces":
        if not isinstance(inst, mne.io.BaseRaw):
            starts = data.shape[-1] * np.arange(len(data))
            return cls(list(data), starts, np.ones(len(data), dtype=bool))
        good = set(good_spans(inst))
        spans = list(pairwise(np.unique([*good, *continuous_spans(inst)]).tolist()))
        return cls(
            [data[:, start:stop] for start, stop in spans],
            np.array([start for start, _ in spans]),
            np.array([span in good for span in spans]),
        )

    def flag(self, frames: STFT, chosen: np.ndarray) -> _Flags:
        """Flag the samples of the frames that are flagged in ``chosen``."""
        flags = [np.zeros(view.shape[1], dtype=bool) for view in self.views]
        for piece, centre in np.c_[frames.segment, frames.centre][chosen]:
            flags[piece][max(centre - frames.hop, 0) : centre + frames.hop] = True
        return flags


class MuscleCleaner(Transformer):
    """Remove bursts of muscle activity, and leave quiet stretches as they are.

    ``fit`` learns the covariance of the quiet stretches in each frequency band.
    ``transform`` finds the bursts and shrinks, in each, only the maps and frequencies
    that stand out against the quiet. It needs two channels or more. Run it before
    any low-pass filter.

    Parameters
    ----------
    threshold : float
        How many times its quiet level a channel's 25-80 Hz power must reach for a
        burst.
    ocular : bool
        Whether to remove blinks and brief eye movements too.
    picks : str | array-like | slice | None
        The channels to work on; by default all good EEG and MEG channels.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    bursts_ : mne.Annotations
        The ``"muscle"`` and ``"ocular"`` spans of the latest recording, in seconds on
        ``raw.times``; for Epochs, on the trials laid end to end. No sample outside
        them changes. ``"BAD_muscle"`` marks what was seen and could not be removed.
        A transformed Raw gets them all as annotations.
    rank_ : int
        How many muscle maps stood out in the latest recording.
    ch_names_ : list of str
        The channels that are cleaned.

    Notes
    -----
    This is the package's own method. Sahara and Hoya's is :class:`NModeSVD`.
    """

    _kinds = ("Raw", "Epochs")
    _saved = saved(
        "bursts rank ch_names",
        ocular_filters="_eyes_",
        hop="_hop_",
        info="_info_",
        patterns="_maps_",
        quiet_model="_quiet_",
        channel_scales="_scale_",
        duration="_seconds_",
        emg_bins="_emg_bins_",
    )

    def __init__(
        self,
        threshold: float = 4.0,
        ocular: bool = False,
        picks: Any = None,
        verbose: Verbose = None,
    ) -> None:
        self.threshold = threshold
        self.ocular = ocular
        self.picks = picks
        self.verbose = verbose

    def _fit(self, inst: Inst) -> None:
        self._fit_and_clean(inst)

    def _fit_transform(self, inst: Inst) -> Change | None:
        return self._change_to(inst, self._fit_and_clean(inst))

    def _transform(self, inst: Inst) -> Change | None:
        if not np.isclose(inst.info["sfreq"], fitted := self._info_["sfreq"]):
            raise ValueError(
                f"MuscleCleaner was fitted at {fitted:g} Hz, but this recording is at "
                f"{inst.info['sfreq']:g} Hz. Resample it, or fit again."
            )
        data = get_data(inst, match_channels(inst.info, self.ch_names_))
        pieces = _Pieces.of(inst, data)
        muscle = self._remove_muscle(pieces, self._frames(pieces))
        self._note(pieces, **muscle, ocular=self._remove_eyes(pieces))
        return self._change_to(inst, data)

    def _fit_and_clean(self, inst: Inst) -> np.ndarray:
        _check_sampling(inst)
        picks, data = fitting_data(inst, self.picks, 2, "MuscleCleaner")
        self._info_ = mne.pick_info(inst.info, picks, verbose="error")
        self.ch_names_ = list(self._info_.ch_names)
        sfreq, good = inst.info["sfreq"], good_segments(inst, data)
        self._hop_ = min(round(_HOP_SECONDS * sfreq), data.shape[-1] // 4)
        # The typical step between samples is a size that ignores drift.
        steps = np.sum([np.abs(np.diff(x)).sum(axis=1) for x in good], axis=0)
        steps /= sum(x.shape[1] for x in good)
        self._scale_ = per_type(steps, self._info_.get_channel_types())
        pieces = _Pieces.of(inst, data)
        frames = self._frames(pieces)
        good_frames = pieces.good[frames.segment]
        if good_frames.sum() < _FEWEST_FRAMES:
            raise ValueError(
                "MuscleCleaner needs two seconds or more outside BAD spans, in "
                "stretches of 0.4 s or more, to learn what is quiet. Give it more data."
            )
        highest = min(
            _EMG_BAND[1], 0.48 * sfreq, max(inst.info["lowpass"], _LOWEST_LOWPASS)
        )
        band = min(_EMG_BAND[0], highest / 2), highest
        self._emg_bins_ = slice(*np.searchsorted(frames.freqs, band).tolist())
        quiet = fit_quiet(frames, self._emg_bins_, good_frames)
        self._quiet_ = quiet.levels, quiet.covariances
        muscle = self._remove_muscle(pieces, frames)
        # Only now, or the muscles of the forehead would be taken for the eyes.
        self._eyes_ = self._learn_eyes(good) if self.ocular else None
        self._note(pieces, **muscle, ocular=self._remove_eyes(pieces))
        return data

    def _check_settings(self) -> None:
        if not isinstance(self.threshold, Real) or not self.threshold > 1:
            raise ValueError(
                f"threshold must be a number above 1, got {self.threshold!r}."
            )

    def _learn_eyes(self, good: list[np.ndarray]) -> tuple[np.ndarray, ...] | None:
        frontal = frontal_channels(self._info_)
        if frontal is None:
            frontal = np.ones(len(self.ch_names_), dtype=bool)
        if frontal.any():
            scaled = [segment / self._scale_[:, None] for segment in good]
            filters, patterns = fit_eyes(scaled, self._info_["sfreq"], frontal)
            if len(filters):
                return filters / self._scale_, patterns * self._scale_[:, None]
        warn("MuscleCleaner found no blinks or eye movements on frontal channels.")
        return None

    def _frames(self, pieces: _Pieces) -> STFT:
        frames = STFT.of(pieces.views, self._info_["sfreq"], self._hop_, self._scale_)
        if not len(frames.segment):
            raise ValueError(
                f"MuscleCleaner needs {2 * self._hop_} samples or more at a stretch. "
                "Give it longer trials, or fewer BAD annotations."
            )
        return frames

    def _note(self, pieces: _Pieces, **changed: _Flags) -> None:
        """Turn flags on the samples of each piece into annotations."""
        sfreq = self._info_["sfreq"]
        self._seconds_ = sum(view.shape[1] for view in pieces.views) / sfreq
        self.bursts_ = mne.Annotations([], [], [])
        for name, flags in changed.items():
            spans = [
                (first + start, stop - start)
                for first, piece in zip(pieces.starts, flags, strict=False)
                for start, stop in true_runs(piece)
            ]
            if spans:
                self.bursts_.append(*np.transpose(spans) / sfreq, [name] * len(spans))
        self._log_summary()

    def _remove_muscle(self, pieces: _Pieces, frames: STFT) -> dict[str, _Flags]:
        """Subtract the bursts; flag the samples that changed, and those left bad."""
        quiet, bins = Quiet(*self._quiet_), self._emg_bins_
        self.rank_, self._maps_ = 0, np.zeros((len(self.ch_names_), 0))
        bursts, rise = find_bursts(frames, bins, quiet, self.threshold)
        if not bursts.any():
            return {}
        good_frames = pieces.good[frames.segment]
        patterns, spectra = estimate_muscle(frames, bins, quiet, bursts, good_frames)
        if not patterns.size:
            return {_BAD: pieces.flag(frames, bursts & good_frames)}
        self.rank_, self._maps_ = patterns.shape[1], patterns[:, ::-1][:, :_MOST_MAPS]
        scaled = patterns * self._scale_[:, None]
        frames.subtract(pieces.views, np.flatnonzero(bursts), spectra, scaled)
        removed = (patterns.astype("f4") @ spectra[:, :, bins]).transpose(1, 0, 2)
        left = find_unrepaired(
            frames, bins, quiet, self.threshold, bursts, rise, removed
        )
        return {
            "muscle": pieces.flag(frames, bursts),
            _BAD: pieces.flag(frames, left & good_frames),
        }

    def _remove_eyes(self, pieces: _Pieces) -> _Flags:
        if self._eyes_ is None:
            return []
        filters, patterns = self._eyes_
        flags = []
        for view in pieces.views:
            during, eyes = estimate_eyes(filters @ view, self._info_["sfreq"])
            view[:, during] -= patterns @ eyes
            flags.append(during)
        return flags

    def _change_to(self, inst: Inst, data: np.ndarray) -> Change | None:
        if not (bursts := self.bursts_):
            warn("MuscleCleaner found no bursts, and changed nothing.")
            return None
        if len(onsets := bursts.onset[bursts.description == _BAD]):
            times = list_names([f"{onset:.1f}" for onset in onsets])
            warn(
                f"MuscleCleaner could not remove the muscle at {times} s. These spans "
                f"are {_BAD} in bursts_, and in a Raw's annotations; leave them out."
            )
        notes = None
        if isinstance(inst, mne.io.BaseRaw):
            notes = make_annotations(
                inst, bursts.onset, bursts.duration, bursts.description
            )
        return Change(match_channels(inst.info, self.ch_names_), data, notes)

    def _panels(self) -> list[Panel]:
        found = burst_panels(self.bursts_, self._seconds_, self._info_, self._maps_)
        return found + change_panels(self._preview_)

    def _summary(self) -> dict[str, object]:
        rows: dict[str, object] = {}
        for name in ("muscle", "ocular") if self.ocular else ("muscle",):
            seconds = self.bursts_.duration[self.bursts_.description == name]
            share = seconds.sum() / self._seconds_
            rows[f"{name.title()} bursts"] = f"{len(seconds)}, {share:.0%} of the time"
        bad = self.bursts_.duration[self.bursts_.description == _BAD].sum()
        return rows | {"Muscle maps": self.rank_, f"Annotated {_BAD}": f"{bad:.1f} s"}

    def _methods(self) -> str:
        step = self._info_["sfreq"] / (2 * self._hop_)
        low, high = step * self._emg_bins_.start, step * self._emg_bins_.stop
        text = (
            "Muscle activity was removed with MuscleCleaner from mne-bcgica. "
            f"Bursts ({self._summary()['Muscle bursts']}) were found where a "
            f"channel's {low:.0f}-{high:.0f} Hz power exceeded {self.threshold:g} "
            f"times its quiet level. In the bursts, the {self.rank_} spatial patterns "
            "that stood out against the quiet stretches were attenuated by a "
            "multichannel Wiener filter on short-time spectra."
        )
        if count := np.sum(self.bursts_.description == _BAD):
            text += f" Spans that could not be repaired ({count}) were marked as bad."
        if self._eyes_ is not None:
            text += (
                " Blinks and brief eye movements were removed by a spatial filter, "
                "only while they lasted."
            )
        return text


def _check_sampling(inst: Inst) -> None:
    sfreq, lowpass = inst.info["sfreq"], inst.info["lowpass"]
    if sfreq < _LOWEST_SFREQ:
        raise ValueError(
            f"MuscleCleaner needs a sampling rate of {_LOWEST_SFREQ:g} Hz or more "
            f"to see muscle, but got {sfreq:g} Hz. Run it before you resample."
        )
    if len(inst.times) < int(_SHORTEST_TRIAL * sfreq):
        raise ValueError(
            f"MuscleCleaner needs {_SHORTEST_TRIAL} s or more at a stretch. Run it "
            "on the continuous recording, or on longer trials."
        )
    if lowpass < _LOWEST_LOWPASS:
        warn(
            f"The data were low-passed at {lowpass:g} Hz, so MuscleCleaner can "
            "miss muscle, or take beta bursts for it. Run it before the filter."
        )
