"""The recommended pulse cleaner."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import mne
import numpy as np

from ..core.channels import pick_channels
from ..core.data import Inst, continuous_spans, good_samples
from ..core.log import Verbose, progress, warn
from ..core.transformer import Change
from ..numerics.beats import middle_delay, retime
from ..numerics.pulse import estimate_pulse
from ..numerics.rates import band_pass, interpolate
from .heartbeats import FROM_EEG
from .pulse import PulseStep
from .pulse_checks import Excerpt
from .survey import PULSE_BAND, Survey, eeg_picks, read_slowly, step_for

_WORKING_RATE = 100.0  # Hz, at least; the artifact has nothing above half of it
# A block holds enough beats to learn from, and is short enough to follow the head.
_BLOCK = 220.0  # s
_OVERLAP = 5.0  # s on each side of a border between blocks
_SHORTEST_PART = 40.0  # s; a shorter part of a joined recording shares a block
_FEWEST_BEATS = 4


class BCGCleaner(PulseStep):
    """Remove the pulse artifact (ballistocardiogram), with no tuning.

    Each beat is timed by its own artifact. The mean beat and its slow changes are
    fitted by regression over all beats. What varies from beat to beat is then
    removed by a Wiener filter for each frequency band and phase of the cardiac cycle.
    Carbon-wire loops (``CWL1``, ``CW1``, ...) are regressed out in the same step.

    Remove the gradient artifact first. Everything is learnt from the recording that
    is being cleaned, a few minutes at a time, so ``fit`` only finds its beats.

    Parameters
    ----------
    beats : array | str | None
        Heartbeats: seconds on ``raw.times``, an events array, or an annotation's
        name. ``None`` finds them, as :func:`mne_bcgica.find_heartbeats` does.
    ecg : str | False
        Where beats are looked for: ``"auto"``, a channel's name, or ``False`` for the
        EEG alone.
    picks : str | list | slice | None
        The channels to clean, as in MNE. Only good EEG channels are ever changed.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    beats_ : array, shape (n_beats,)
        The latest recording's beats, in seconds.
    changed_ : bool
        Whether the latest transform found a pulse artifact and removed it.
    """

    def __init__(
        self,
        beats: Any = None,
        *,
        ecg: str | bool = "auto",
        picks: Any = None,
        verbose: Verbose = None,
    ) -> None:
        self.beats = beats
        self.ecg = ecg
        self.picks = picks
        self.verbose = verbose

    def _fit_transform(self, inst: Inst) -> Change | None:
        return self._transform(inst)

    def _transform(self, inst: Inst) -> Change | None:
        picks = eeg_picks(inst, self.picks, "BCGCleaner")
        if (survey := self._find_pulse(inst, picks)) is None:
            return None
        middles = self._middles(survey, self.beats_)
        blocks = list(_blocks(inst))
        has_pulse = [
            len(blocks) == 1
            or _has_pulse(survey, middles, *np.divide(block[:2], inst.info["sfreq"]))
            for block in blocks
        ]
        del survey
        loops = pick_channels(inst.info, roles=("cwl",))
        self._n_loops_ = len(loops)
        cleaned, good = inst.get_data(picks), good_samples(inst)
        for (start, stop, fade), wanted in zip(
            progress(blocks, "Pulse"), has_pulse, strict=True
        ):
            artifact = (
                _estimate_block(inst, picks, loops, middles, good, start, stop)
                if wanted
                else None
            )
            if artifact is None:
                first, last = np.divide([start, stop], inst.info["sfreq"])
                warn(f"No pulse artifact was removed from {first:.0f} to {last:.0f} s.")
                continue
            for row, channel in enumerate(artifact):
                factor = step_for(inst, _WORKING_RATE)
                cleaned[row, start:stop] -= fade * interpolate(
                    channel, factor, len(fade)
                )
        return self._finish(inst, picks, cleaned)

    def _middles(self, survey: Survey, beats: np.ndarray) -> np.ndarray:
        """Give the middle of each beat's artifact, in seconds."""
        if self._beat_source_ == FROM_EEG:
            return beats
        data = (survey.data, survey.sfreq, survey.good)
        samples = beats * survey.sfreq
        return retime(*data, samples + middle_delay(*data, samples)) / survey.sfreq

    def _clean_again(self, excerpt: Excerpt, data: np.ndarray) -> np.ndarray:
        sfreq, good = excerpt.sfreq, excerpt.good
        survey = Survey(band_pass(excerpt.before, sfreq, *PULSE_BAND), sfreq, good)
        middles = self._middles(survey, excerpt.beats) * sfreq
        return data - estimate_pulse(data, sfreq, middles, good, excerpt.loops)

    def _methods(self) -> str:
        if not self.changed_:
            return ""
        loops = " The carbon-wire loops were regressed out, with lags." * bool(
            self._n_loops_
        )
        return (
            "The pulse artifact was removed with BCGCleaner from mne-bcgica. Heartbeats "
            f"({len(self.beats_)}) were taken from {self._beat_source_} and timed by the "
            "artifact itself. The beat-locked waveform and its slow changes were fitted "
            "by regression over all beats, and the remaining beat-to-beat variation was "
            "removed by a multichannel Wiener filter for each frequency band and phase "
            f"of the cardiac cycle.{loops}"
        )


def _has_pulse(survey: Survey, middles: np.ndarray, start: float, stop: float) -> bool:
    """Tell whether a block has an artifact; part of a file may be from outside."""
    return survey.locking(middles[(middles >= start) & (middles < stop)]).is_pulse


def _estimate_block(
    raw: mne.io.BaseRaw,
    picks: np.ndarray,
    loops: np.ndarray,
    middles: np.ndarray,
    good: np.ndarray,
    start: int,
    stop: int,
) -> np.ndarray | None:
    """Give a block's artifact at the working rate, if it has beats to learn from."""
    factor, sfreq = step_for(raw, _WORKING_RATE), raw.info["sfreq"]
    beats = middles * sfreq
    inner = beats[(beats > start + sfreq / 2) & (beats < stop - sfreq / 2)]
    if good[inner.astype(int)].sum() < _FEWEST_BEATS:
        return None
    data = read_slowly(raw, np.r_[picks, loops], factor, good, start, stop)
    eeg, motion = np.split(data, [len(picks)])
    beats = (beats - start) / factor
    return estimate_pulse(eeg, sfreq / factor, beats, good[start:stop:factor], motion)


def _blocks(raw: mne.io.BaseRaw) -> Iterator[tuple[int, int, np.ndarray]]:
    """Give each block's first and last sample and its weights, which add up to one."""
    sfreq = raw.info["sfreq"]
    cuts, shortest = [0], _SHORTEST_PART * sfreq
    for start, _ in continuous_spans(raw):
        if start - cuts[-1] >= shortest and raw.n_times - start >= shortest:
            cuts.append(start)
    overlap = round(_OVERLAP * sfreq)
    for first, last in pairwise([*cuts, raw.n_times]):
        count = max(1, round((last - first) / (_BLOCK * sfreq)))
        for left, right in pairwise(np.linspace(first, last, count + 1).astype(int)):
            start, stop = max(first, left - overlap), min(last, right + overlap)
            fade = np.ones(stop - start)
            ramp = (np.arange(2 * overlap) + 0.5) / (2 * overlap)
            if start < left:
                fade[: len(ramp)] = ramp
            if stop > right:
                fade[-len(ramp) :] = 1 - ramp
            yield int(start), int(stop), fade
