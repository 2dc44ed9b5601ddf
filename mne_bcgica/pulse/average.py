"""Average artifact subtraction, the usual baseline."""

from numbers import Integral
from typing import Any

import numpy as np

from ..core.data import Inst, good_samples
from ..core.log import Verbose
from ..core.store import saved
from ..core.transformer import Change
from ..numerics.filters import band_pass
from .base import PulseStep
from .checks import Excerpt
from .decimated import read_decimated
from .heartbeats.from_eeg import middle_delay
from .model.regression import moving_average_beat


class AverageSubtraction(PulseStep):
    """Subtract from each heartbeat the mean of the beats around it.

    This is the method of Allen et al., the baseline that Nakamura et al. compare
    with. It leaves all that differs between beats; prefer
    :class:`mne_bcgica.BCGCleaner`. The means come from the recording that is being
    cleaned, so ``fit`` only finds its beats.

    Parameters
    ----------
    beats : array | str | None
        Heartbeats: seconds on ``raw.times``, an events array, or an annotation's
        name. ``None`` finds them, as :func:`mne_bcgica.find_heartbeats` does.
    n_beats : int
        How many beats go into each mean.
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

    References
    ----------
    Allen, Polizzi, Krakow, Fish and Lemieux (1998). Identification of EEG events in
    the MR scanner: the problem of pulse artifact and a method for its subtraction.
    NeuroImage 8, 229-239.
    """

    _saved = saved("", artifact_delay="_delay_")

    def __init__(
        self,
        beats: Any = None,
        n_beats: int = 21,
        *,
        ecg: str | bool = "auto",
        picks: Any = None,
        verbose: Verbose = None,
    ) -> None:
        self.beats = beats
        self.n_beats = n_beats
        self.ecg = ecg
        self.picks = picks
        self.verbose = verbose

    def _check_settings(self) -> None:
        if not isinstance(self.n_beats, Integral) or self.n_beats < 2:
            raise ValueError(
                f"n_beats must be a whole number, 2 or more, got {self.n_beats!r}."
            )

    def _transform(self, inst: Inst) -> Change | None:
        picks = self._picks(inst)
        if (eeg := self._find_pulse(inst, picks)) is None:
            return None
        samples = self.beats_ * eeg.sfreq
        delay = middle_delay(eeg.data, eeg.sfreq, eeg.good, samples)
        self._delay_ = delay / eeg.sfreq
        cleaned, good = inst.get_data(picks), good_samples(inst)
        for row in range(0, len(picks), 8):
            data = read_decimated(inst, picks[row : row + 8], 1, good)
            artifact = self._artifact(data, inst.info["sfreq"], self.beats_, good)
            cleaned[row : row + 8] -= artifact
        return self._finish(inst, picks, cleaned)

    def _artifact(
        self, data: np.ndarray, sfreq: float, beats: np.ndarray, good: np.ndarray
    ) -> np.ndarray:
        # Offsets and drift are kept out of the mean, and so stay in the data.
        fast = band_pass(data, sfreq, 0.3)
        middles = (beats + self._delay_) * sfreq
        return moving_average_beat(fast, sfreq, good, middles, self.n_beats)

    def _clean_again(self, excerpt: Excerpt, data: np.ndarray) -> np.ndarray:
        return data - self._artifact(data, excerpt.sfreq, excerpt.beats, excerpt.good)

    def _methods(self) -> str:
        if not self.changed_:
            return ""
        return (
            "The pulse artifact was removed with mne-bcgica by subtracting from each "
            f"heartbeat the mean of the {self.n_beats} nearest beats (Allen et al., "
            "1998, NeuroImage 8, 229-239). Heartbeats were taken from "
            f"{self._beat_source_}."
        )
