"""The recommended pulse cleaner."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import mne
import numpy as np
from threadpoolctl import threadpool_limits

from ..core.channels import pick_channels
from ..core.data import Inst, continuous_spans, good_samples
from ..core.log import Verbose, progress, warn
from ..core.store import saved
from ..core.transformer import Change
from ..numerics.filters import band_pass
from ..numerics.resampling import interpolate
from .base import PulseStep
from .checks import Excerpt
from .decimated import (
    PULSE_BAND,
    WORKING_RATE,
    DecimatedEEG,
    decimation,
    read_decimated,
)
from .heartbeats.find import FROM_EEG
from .heartbeats.from_eeg import middle_delay, retime
from .model.estimate import estimate_pulse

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

    _saved = saved("", n_loops="_n_loops_")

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

    def _transform(self, inst: Inst) -> Change | None:
        # The matrices are small: BLAS threads cost more than they save.
        with threadpool_limits(1, user_api="blas"):
            return self._clean(inst)

    def _clean(self, inst: Inst) -> Change | None:
        picks = self._picks(inst)
        if (eeg := self._find_pulse(inst, picks)) is None:
            return None
        middles = self._middles(eeg, self.beats_)
        blocks = _blocks_with_pulse(inst, eeg, middles)
        del eeg  # an hour's is a quarter of the size of the result
        if not blocks:
            self._warn_of_nothing("no stretch has enough beats outside BAD spans")
            return None
        loops = pick_channels(inst.info, roles=("cwl",))
        self._n_loops_ = len(loops)
        factor, sfreq = decimation(inst, WORKING_RATE), inst.info["sfreq"]
        cleaned, good = inst.get_data(picks), good_samples(inst)
        for start, stop, fade in progress(blocks, "Removing the pulse artifact"):
            data = read_decimated(inst, np.r_[picks, loops], factor, good, start, stop)
            data, motion = np.split(data, [len(picks)])
            beats, kept = (middles * sfreq - start) / factor, good[start:stop:factor]
            artifact = estimate_pulse(data, sfreq / factor, beats, kept, motion)
            for row in range(0, len(picks), 8):
                full = interpolate(artifact[row : row + 8], factor, len(fade))
                cleaned[row : row + 8, start:stop] -= fade * full
        return self._finish(inst, picks, cleaned)

    def _middles(self, eeg: DecimatedEEG, beats: np.ndarray) -> np.ndarray:
        """Step 1 of cleaner.md: give the middle of each beat's artifact, in seconds."""
        if self._beat_source_ == FROM_EEG:
            return beats
        data = (eeg.data, eeg.sfreq, eeg.good)
        samples = beats * eeg.sfreq
        return retime(*data, samples + middle_delay(*data, samples)) / eeg.sfreq

    def _clean_again(self, excerpt: Excerpt, data: np.ndarray) -> np.ndarray:
        sfreq, good = excerpt.sfreq, excerpt.good
        eeg = DecimatedEEG(band_pass(excerpt.before, sfreq, *PULSE_BAND), sfreq, good)
        middles = self._middles(eeg, excerpt.beats) * sfreq
        return data - estimate_pulse(data, sfreq, middles, good, excerpt.loops)

    def _methods(self) -> str:
        if not self.changed_:
            return ""
        loops = " The carbon-wire loops were regressed out, with lags."
        return (
            "The pulse artifact was removed with BCGCleaner from mne-bcgica. "
            f"Heartbeats ({len(self.beats_)}) were taken from {self._beat_source_} and "
            "timed by the artifact itself. The beat-locked waveform and its slow "
            "changes were fitted by regression over all beats, and the remaining "
            "beat-to-beat variation was removed by a multichannel Wiener filter for "
            f"each frequency band and phase of the cardiac cycle."
        ) + (loops if self._n_loops_ else "")


def _blocks_with_pulse(
    raw: mne.io.BaseRaw, eeg: DecimatedEEG, middles: np.ndarray
) -> list[tuple[int, int, np.ndarray]]:
    """Give the blocks that can be cleaned; part of a file may be from outside."""
    blocks, kept = list(_blocks(raw)), []
    for start, stop, fade in blocks:
        first, last = start / raw.info["sfreq"], stop / raw.info["sfreq"]
        inner = middles[(middles > first + 0.5) & (middles < last - 0.5)]
        enough = eeg.good[(inner * eeg.sfreq).astype(int)].sum() >= _FEWEST_BEATS
        if enough and (len(blocks) == 1 or eeg.locking(inner).is_pulse):
            kept.append((start, stop, fade))
        else:
            warn(f"No pulse artifact was removed from {first:.0f} to {last:.0f} s.")
    return kept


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
