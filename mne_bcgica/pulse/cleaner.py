"""The recommended pulse cleaner."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import mne
import numpy as np
from threadpoolctl import threadpool_limits

from ..core.channels import pick_channels, with_positions
from ..core.data import Inst, good_samples
from ..core.log import Verbose, progress
from ..core.store import saved
from ..core.transformer import Change
from ..numerics.filters import band_pass
from ..numerics.resampling import decimate, interpolate
from .base import PulseStep
from .blocks import blocks_with_pulse
from .checks import MOTION_RATE, Excerpt
from .decimated import (
    PULSE_BAND,
    WORKING_RATE,
    DecimatedEEG,
    decimation,
    read_decimated,
)
from .events import EventLog
from .heartbeats.find import FROM_EEG, Heartbeats
from .heartbeats.from_eeg import middle_delay, retime
from .model.estimate import estimate_pulse
from .model.motion import FEWEST_CHANNELS, estimate_motion
from .model.pops import find_pops


class BCGCleaner(PulseStep):
    """Remove the pulse artifact, head movements and vibration, with no tuning.

    Each beat is timed by its own artifact. The mean beat and its slow changes are
    fitted by regression over all beats. What varies from beat to beat is then
    removed by a Wiener filter for each frequency band and phase of the cardiac cycle.
    The beats also show the maps of the head's motion, in which movements and the
    vibration of the scanner, its pump and its fan are found and removed.
    Carbon-wire loops (``CWL1``, ``CW1``, ...) are used if there are any.

    Remove the gradient artifact first. Everything is learnt from the recording that
    is being cleaned, a few minutes at a time, so ``fit`` only finds its beats.

    Parameters
    ----------
    beats : array | str | None
        Heartbeats: seconds on ``raw.times``, an events array, or an annotation's
        name. ``None`` finds them, as :func:`mne_bcgica.find_heartbeats` does.
    motion : bool
        Whether to remove movements and vibration too, which takes eight channels or
        more. What cannot be repaired, such as the muscle in a movement or a popping
        electrode, is annotated ``BAD_motion``. ``False`` removes the pulse alone.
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
    motion_ : mne.Annotations
        The head movements in the latest recording that was cleaned, repaired or not,
        in seconds on ``raw.times``.
    vibration_ : array
        The centres, in Hz, of the bands from which vibration was removed.
    """

    _saved = saved("motion vibration", n_loops="_n_loops_", unrepaired="_unrepaired_")
    motion = False  # for a subclass whose own constructor does not know of it

    def __init__(
        self,
        beats: Any = None,
        *,
        motion: bool = True,
        ecg: str | bool = "auto",
        picks: Any = None,
        verbose: Verbose = None,
    ) -> None:
        self.beats = beats
        self.motion = motion
        self.ecg = ecg
        self.picks = picks
        self.verbose = verbose

    def _check_settings(self) -> None:
        if not isinstance(self.motion, bool | np.bool_):
            raise ValueError(f"motion must be True or False, got {self.motion!r}.")

    def _keep_beats(self, found: Heartbeats) -> None:
        super()._keep_beats(found)
        self.motion_, self.vibration_ = mne.Annotations([], [], []), np.empty(0)
        self._unrepaired_ = np.empty((0, 2))

    def _transform(self, inst: Inst) -> Change | None:
        # The matrices are small: BLAS threads cost more than they save.
        with threadpool_limits(1, user_api="blas"):
            return self._clean(inst)

    def _clean(self, inst: Inst) -> Change | None:
        picks = self._picks(inst)
        if (eeg := self._find_pulse(inst, picks)) is None:
            return None
        middles = self._middles(eeg, self.beats_)
        blocks = blocks_with_pulse(inst, eeg, middles)
        del eeg  # an hour's is a quarter of the size of the result
        if not blocks:
            self._warn_of_nothing("no stretch has enough beats outside BAD spans")
            return None
        loops = pick_channels(inst.info, roles=("cwl",))
        self._n_loops_, rows = len(loops), np.r_[picks, loops]
        slow, fast = (decimation(inst, rate) for rate in (WORKING_RATE, MOTION_RATE))
        sfreq, cleaned, good = (
            inst.info["sfreq"],
            inst.get_data(picks),
            good_samples(inst),
        )
        places = _places(mne.pick_info(inst.info, picks)) if self.motion else None
        log = EventLog(inst, picks)
        for start, stop, fade in progress(blocks, "Removing the pulse artifact"):
            read = partial(
                read_decimated, inst, rows, good=good, start=start, stop=stop
            )
            data, sensors = np.split(read(slow), [len(picks)])
            beats, kept = (middles * sfreq - start) / slow, good[start:stop:slow]
            pulse = estimate_pulse(data, sfreq / slow, beats, kept, sensors)
            if self.motion:
                pops = find_pops(data, pulse, sfreq / slow, kept)
                data, sensors = np.split(read(fast), [len(picks)])
            for some, full in _restored(pulse, slow, len(fade)):
                cleaned[some, start:stop] -= fade * full
                if self.motion:
                    data[some] -= decimate(full, fast)
            if not self.motion:
                continue
            context = pulse, good[start:stop:fast], sensors, places
            found = estimate_motion(data, sfreq / fast, *context)
            log.add(found, pops, start / sfreq)
            if found.artifact is not None:
                for some, full in _restored(found.artifact, fast, len(fade)):
                    cleaned[some, start:stop] -= fade * full
        self.motion_, self.vibration_ = log.movements(), log.vibration
        self._unrepaired_, notes = log.conclude()
        return self._finish(inst, picks, cleaned, notes)

    def _middles(self, eeg: DecimatedEEG, beats: np.ndarray) -> np.ndarray:
        """Step 1 of cleaner.md: give the middle of each beat's artifact, in seconds."""
        if self._beat_source_ == FROM_EEG:
            return beats
        data = (eeg.data, eeg.sfreq, eeg.good)
        samples = beats * eeg.sfreq
        return retime(*data, samples + middle_delay(*data, samples)) / eeg.sfreq

    def _clean_again(self, excerpt: Excerpt, data: np.ndarray) -> np.ndarray:
        factor = max(1, int(excerpt.sfreq // WORKING_RATE))
        sfreq, good = excerpt.sfreq / factor, excerpt.good[::factor]
        before, slow, loops = (
            decimate(x, factor) for x in (excerpt.before, data, excerpt.loops)
        )
        eeg = DecimatedEEG(band_pass(before, sfreq, *PULSE_BAND), sfreq, good)
        middles = self._middles(eeg, excerpt.beats) * sfreq
        pulse = estimate_pulse(slow, sfreq, middles, good, loops)
        data = data - interpolate(pulse, factor, data.shape[1])
        if not self.motion:
            return data
        context = excerpt.good, excerpt.loops, _places(excerpt.info)
        artifact = estimate_motion(data, excerpt.sfreq, pulse, *context).artifact
        return data if artifact is None else data - artifact

    def _movements(self) -> np.ndarray:
        return np.c_[self.motion_.onset, self.motion_.onset + self.motion_.duration]

    def _summary(self) -> dict[str, object]:
        rows = super()._summary()
        if not (self.motion and self.changed_ and self._overview_):
            return rows
        if len(self._overview_.ch_names) < FEWEST_CHANNELS:
            return rows | {"Motion": f"not sought in under {FEWEST_CHANNELS} channels"}
        seconds = np.diff(self._unrepaired_).sum()
        return rows | {
            "Head movements": len(self.motion_),
            "Annotated BAD_motion": f"{seconds:.1f} s",
            "Vibration removed": self._vibration_range() or "none found",
        }

    def _vibration_range(self) -> str:
        bands = self.vibration_
        return f"between {bands[0]:g} and {bands[-1]:g} Hz" if len(bands) else ""

    def _methods(self) -> str:
        if not self.changed_:
            return ""
        text = (
            "The pulse artifact was removed with BCGCleaner from mne-bcgica. "
            f"Heartbeats ({len(self.beats_)}) were taken from {self._beat_source_} and "
            "timed by the artifact itself. The beat-locked waveform and its slow "
            "changes were fitted by regression over all beats, and the remaining "
            "beat-to-beat variation was removed by a multichannel Wiener filter for "
            "each frequency band and phase of the cardiac cycle."
        )
        if self._n_loops_:
            text += " The carbon-wire loops were regressed out, with lags."
        found = [f"head movements ({len(self.motion_)})"] if self.motion_ else []
        found += [f"vibration {self._vibration_range()}"] * bool(len(self.vibration_))
        if found:
            text += (
                " The artifact's three leading maps were taken as those of the head's "
                "motion. In and near them, time-varying Wiener filters in narrow "
                f"bands attenuated {' and '.join(found)}."
            )
        if count := len(self._unrepaired_):
            text += f" Spans that could not be repaired ({count}) were marked as bad."
        return text


def _restored(
    artifact: np.ndarray, factor: int, n_times: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """Give a decimated artifact at the recording's rate, a few channels at a time."""
    for first in range(0, len(artifact), 8):
        some = slice(first, first + 8)
        yield some, interpolate(artifact[some], factor, n_times)


def _places(info: mne.Info) -> np.ndarray | None:
    """Give the electrodes' positions, if all have one."""
    placed = with_positions(info)
    if placed is None or len(placed.ch_names) < len(info.ch_names):
        return None
    return np.array([channel["loc"][:3] for channel in placed["chs"]])
