"""What the three pulse cleaners share: finding the beats, and showing the result."""

from typing import Any

import mne
import numpy as np

from ..core.channels import pick_channels
from ..core.data import Inst, good_samples
from ..core.log import warn
from ..core.report import Panel
from ..core.store import saved
from ..core.transformer import Change, Transformer
from ..viz.change import change_panels
from .checks import Excerpt, run_checks, take_excerpt
from .decimated import DecimatedEEG, check_ready, decimated_eeg
from .figures import PulseChecks, check_panels, interval_panel
from .heartbeats import find
from .overview import Overview, overview_panels, take_overview

_FEW_BEATS = 20


class PulseStep(Transformer):
    """Base of the pulse cleaners."""

    beats: Any
    ecg: str | bool
    picks: Any
    _saved = saved(
        "beats changed",
        beat_source="_beat_source_",
        checks="_checks_",
        overview="_overview_",
    )
    # Kept from the latest transform until a figure needs it, and never saved.
    _excerpt: Excerpt | None = None
    _checks_: PulseChecks | None = None
    _overview_: Overview | None = None

    def _clean_again(self, excerpt: Excerpt, data: np.ndarray) -> np.ndarray:
        """Clean other samples in place of an excerpt's, as the step would."""
        raise NotImplementedError

    def _fit(self, inst: Inst) -> None:
        self._find_pulse(inst, self._picks(inst))

    def _fit_transform(self, inst: Inst) -> Change | None:
        return self._transform(inst)  # which finds the beats again

    def _picks(self, inst: Inst) -> np.ndarray:
        """Give the good EEG channels to clean, or say that there are none."""
        picks = pick_channels(inst.info, self.picks, roles=("eeg",))
        picks = picks[[inst.ch_names[pick] != self.ecg for pick in picks]]
        if not len(picks):
            raise ValueError(
                f"{type(self).__name__} needs a good EEG channel, and there is none. "
                "Channels named like ECG, EOG, EMG or carbon-wire loops do not count."
            )
        return picks

    def _find_pulse(self, raw: Inst, picks: np.ndarray) -> DecimatedEEG | None:
        """Set ``beats_`` and give the decimated EEG, or warn and give ``None``."""
        eeg, reason = self._find_beats(raw, picks)
        if reason:
            self._warn_of_nothing(reason)
        return None if reason else eeg

    def _find_beats(self, raw: Inst, picks: np.ndarray) -> tuple[DecimatedEEG, str]:
        """Set ``beats_``. Give the decimated EEG, and the reason if it has no pulse."""
        check_ready(raw, type(self).__name__)
        eeg = decimated_eeg(raw, picks)
        given = None if self.beats is None else find.from_user(raw, self.beats)
        found = given or find.from_heart(raw, self.ecg)
        reason = find.why_no_pulse(eeg, found.times) if found else ""
        if found is None or (reason and given is None):
            own = find.from_eeg(eeg)
            if len(own.times) and found is not None:
                name = found.source
                warn(f"The pulse artifact does not follow {name}; using the EEG.")
            if len(own.times) or found is None:
                found, reason = own, "" if len(own.times) else own.source
        self._keep_beats(found)
        if not reason:
            find.announce(raw, found)
            if len(found.times) < _FEW_BEATS:
                warn(
                    f"With only {len(found.times)} beats to learn from, cleaning takes "
                    "brain signal too. Use a longer recording."
                )
        return eeg, reason

    def _keep_beats(self, found: find.Heartbeats) -> None:
        self.beats_, self._beat_source_ = found.times, found.source
        self.changed_, self._checks_, self._excerpt = False, None, None
        self._overview_ = None

    def _warn_of_nothing(self, reason: str) -> None:
        hint = " Check the beats' times and unit." if self.beats is not None else ""
        warn(f"No pulse artifact found, so nothing was removed: {reason}.{hint}")

    def _finish(
        self,
        inst: Inst,
        picks: np.ndarray,
        cleaned: np.ndarray,
        bad: mne.Annotations | None = None,
    ) -> Change:
        self.changed_ = True
        if isinstance(inst, mne.io.BaseRaw) and len(self.beats_):
            good = good_samples(inst)
            for note in bad or ():
                first = note["onset"] - inst.first_time
                ends = np.array([first, first + note["duration"]]) * inst.info["sfreq"]
                good[slice(*ends.round().astype(int))] = False
            self._excerpt = take_excerpt(inst, picks, cleaned, self.beats_, good)
            self._overview_ = take_overview(inst, picks, cleaned, good)
        return Change(picks, cleaned, bad)

    def _movements(self) -> np.ndarray:
        """Give the start and stop of each movement that the step knows of."""
        return np.empty((0, 2))

    def quality_checks(self) -> PulseChecks | None:
        """Measure, on the latest recording, what is left of the pulse and the brain.

        Returns
        -------
        PulseChecks | None
            By band, ``kept`` of a known signal and ``locked_left`` of the pulse.
            ``None`` if nothing was removed, or there are too few beats.
        """
        if self._checks_ is None and self._excerpt is not None and self.changed_:
            self._checks_ = run_checks(self._excerpt, self._clean_again)
        self._excerpt = None
        return self._checks_

    def _summary(self) -> dict[str, object]:
        rows: dict[str, object] = {"Heartbeats": len(self.beats_)}
        if len(self.beats_) > 1:
            rows["Found from"] = self._beat_source_
            rows["Heart rate"] = f"{60 / np.median(np.diff(self.beats_)):.0f} a minute"
        if (checks := self.quality_checks()) is not None:
            rows |= checks.summary()
        return rows

    def _panels(self) -> list[Panel]:
        panels = change_panels(self._preview_, fmax=100.0)
        if self._overview_ is not None:
            panels = overview_panels(self._overview_, self._movements()) + panels
        if len(self.beats_) > 1:
            panels.append(interval_panel(self.beats_))
        if (checks := self.quality_checks()) is not None:
            panels += check_panels(checks)
        return panels
