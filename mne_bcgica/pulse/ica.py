"""ICA with filtered components, after Nakamura et al."""

from numbers import Integral, Real
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from ..core.channels import match_channels
from ..core.data import Inst, continuous_spans, get_data, good_samples, good_spans
from ..core.ica import ica_matrices, make_ica
from ..core.log import Verbose, warn
from ..core.report import Panel
from ..core.store import saved
from ..core.transformer import Change
from ..numerics.filters import band_pass
from ..numerics.resampling import decimate
from ..numerics.whitening import fit_sphering
from .base import PulseStep
from .checks import Excerpt
from .decimated import (
    DETECTION_RATE,
    PULSE_BAND,
    SHORTEST_RECORDING,
    WORKING_RATE,
    DecimatedEEG,
    decimation,
    mirror_pairs,
    read_decimated,
)
from .figures import autocorrelation_panel, component_panel
from .heartbeats import find
from .model.components import (
    autocorrelations,
    choose_cutoff,
    locked_shares,
    low_part,
    stop_band,
)
from .model.separation import ALGORITHMS, separate

_POSTS = ("remove", "highpass", "highpass_notch")
_HIGH_PASS = 1.0  # Hz, for the fit only
_MOST_SAMPLES = 40_000  # ten times the square of 64 channels
_LONGEST_LAG = 2.0  # s; more is likely a count of samples
_PULSE_SHARE = 0.25  # of a component's power that follows the heart
_CREDIT = (
    "Nakamura, Anami, Mori, Saitoh, Cichocki and Inouye, Removing ballistocardiogram "
    "artifact from EEG data recorded simultaneously with fMRI data by independent "
    "component analysis"
)


class BCGICA(PulseStep):
    """Remove the pulse artifact by ICA, filtering the components that carry it.

    This is the method of Nakamura et al. What they chose by eye is estimated from
    the data, and needs no ECG. For their HP3W, ``fit`` on a recording made without
    scanning and ``transform`` one made with it. Remove the gradient artifact first.

    Parameters
    ----------
    algorithm : "infomax" | "fastica" | "sobi" | "complexity_pursuit"
        How the components are found.
    post : "remove" | "highpass" | "highpass_notch"
        What happens to the pulse components: dropped (the paper's NP), high-passed
        (HP3), or high-passed while the next one loses the heart's fundamental (HP4).
    n_bcg : "auto" | int
        How many components are pulse. ``"auto"`` takes each of which a quarter or
        more follows the heart. The paper takes 3.
    beats : array | str | None
        Heartbeats of a Raw: seconds on ``raw.times``, an events array, or an
        annotation's name. ``None`` finds them. Those of Epochs are always found.
    components : list of int | None
        The pulse components, if you name them yourself. They are numbered from the
        largest beat-locked artifact down.
    cutoff : "auto" | float
        The high-pass in Hz. ``"auto"`` puts it between 11 and 17 Hz, where the
        beat-locked part of the pulse components ends.
    max_lag : float | None
        The longest lag of SOBI or complexity pursuit, in seconds, up to 2. ``None``
        takes the paper's 75 and 25 samples, but at the rate of the fit, which is
        between 100 and 200 Hz. At the paper's higher rate they spanned less time.
    ecg : str | False
        Where beats are looked for: ``"auto"``, a channel's name, or ``False`` for the
        EEG alone.
    picks : str | list | slice | None
        The channels to clean, as in MNE. Only good EEG channels are ever changed.
    random_state : int | numpy.random.RandomState | numpy.random.Generator | None
        Seeds a random start for infomax and FastICA. ``None`` starts from the
        principal components, so it too gives the same result each time.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    ica_ : mne.preprocessing.ICA | None
        The decomposition, with the pulse components in ``exclude``. ``None`` if there
        was no pulse artifact to fit.
    bcg_components_ : list of int
        The pulse components. ``transform`` follows changes to this list.
    notch_component_ : int | None
        The component that gets the band-stop of ``"highpass_notch"``.
    cutoff_ : float | None
        The high-pass in Hz.
    autocorrelations_ : array, shape (n_components, 151) | None
        Each component's autocorrelation at 1.5 to 22 Hz, at lags from 0 to 3 s in
        steps of 20 ms. Those of the pulse peak again after one heartbeat.
    beats_ : array, shape (n_beats,)
        The latest recording's beats, in seconds; for Epochs, as if laid end to end.
    changed_ : bool
        Whether the latest transform changed the data.

    References
    ----------
    Nakamura, Anami, Mori, Saitoh, Cichocki and Inouye. Removing ballistocardiogram
    artifact from EEG data recorded simultaneously with fMRI data by independent
    component analysis.
    """

    _kinds = ("Raw", "Epochs")
    _saved = saved(
        "ica bcg_components notch_component cutoff autocorrelations",
        locked_shares="_shares_",
        fitted_beats="_fitted_beats_",
    )
    max_lag: float | None = None  # for a subclass whose own constructor lacks it

    def __init__(
        self,
        algorithm: str = "infomax",
        post: str = "highpass",
        n_bcg: int | str = "auto",
        beats: Any = None,
        *,
        components: Any = None,
        cutoff: float | str = "auto",
        max_lag: float | None = None,
        ecg: str | bool = "auto",
        picks: Any = None,
        random_state: Any = None,
        verbose: Verbose = None,
    ) -> None:
        self.algorithm = algorithm
        self.post = post
        self.n_bcg = n_bcg
        self.beats = beats
        self.components = components
        self.cutoff = cutoff
        self.max_lag = max_lag
        self.ecg = ecg
        self.picks = picks
        self.random_state = random_state
        self.verbose = verbose

    def _check_settings(self) -> None:
        for name, allowed in (("algorithm", ALGORITHMS), ("post", _POSTS)):
            if (value := getattr(self, name)) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, got {value!r}.")
        counted = isinstance(self.n_bcg, Integral) and self.n_bcg > 0
        if not counted and not (isinstance(self.n_bcg, str) and self.n_bcg == "auto"):
            raise ValueError(
                f'n_bcg must be "auto" or a count above zero, got {self.n_bcg!r}. '
                "To name components, use components=[...]."
            )
        lag = self.max_lag
        if lag is not None and not (isinstance(lag, Real) and 0 < lag <= _LONGEST_LAG):
            raise ValueError(
                f"max_lag is in seconds, above 0 and up to {_LONGEST_LAG:g}, got "
                f"{lag!r}."
            )

    def _fit(self, inst: Inst) -> None:
        picks = self._picks(inst)
        self.ica_: Any = None
        self.cutoff_: Any = None
        self.notch_component_: Any = None
        self.autocorrelations_: np.ndarray | None = None
        self.bcg_components_: list[int] = []
        if isinstance(inst, mne.BaseEpochs):
            eeg, reason = self._find_beats_in_epochs(inst, picks)
        else:
            eeg, reason = self._find_beats(inst, picks)
        if reason and self.components is None:
            self._warn_of_nothing(reason)
            return

        segments, mean = _training_data(inst, picks)
        sphering = fit_sphering(segments)
        sphered = [sphering.apply(segment) for segment in segments]
        rate = inst.info["sfreq"] / decimation(inst, WORKING_RATE)
        n_lags = None if self.max_lag is None else max(1, round(self.max_lag * rate))
        rotation = separate(sphered, self.algorithm, self.random_state, n_lags)
        unmixing = rotation @ sphering.matrix
        mixing = sphering.inverse @ np.linalg.inv(rotation)

        sources, beats = unmixing @ eeg.data, self.beats_ * eeg.sfreq
        shares = locked_shares(sources, eeg.sfreq, eeg.good, beats)
        sizes = sources[:, eeg.good].var(axis=1) * (mixing**2).sum(axis=0)
        # Pulse components first, and within each group the larger artifact first.
        order = np.lexsort((-(shares + 1e-6) * sizes, shares < _PULSE_SHARE))
        self.bcg_components_ = self._choose(shares[order])
        chosen = order[self.bcg_components_]
        self.cutoff_ = self._cutoff(inst, eeg, sources[chosen], mixing[:, chosen])
        rest = [i for i in range(len(order)) if i not in self.bcg_components_]
        if self.post == "highpass_notch" and rest:
            self.notch_component_ = rest[0]
        self._shares_, self._fitted_beats_ = shares[order], self.beats_
        self.autocorrelations_ = autocorrelations(sources, eeg.sfreq, eeg.good)[order]
        self.ica_ = make_ica(
            mne.pick_info(inst.info, picks),
            mean,
            unmixing[order],
            sphering.scale,
            method=self.algorithm,
            n_samples=sum(segment.shape[1] for segment in segments),
            kind="Epochs" if isinstance(inst, mne.BaseEpochs) else "Raw",
        )
        self.ica_.exclude = list(self.bcg_components_)
        logger.info(
            f"{len(chosen)} of {len(order)} components are pulse; "
            f"the cut-off is {self.cutoff_:.1f} Hz"
        )

    def _find_beats_in_epochs(
        self, epochs: mne.BaseEpochs, picks: np.ndarray
    ) -> tuple[DecimatedEEG, str]:
        if self.beats is not None:
            raise ValueError(
                "beats are times on a continuous recording, not on Epochs. Leave "
                "beats=None, or fit on the Raw and transform the Epochs."
            )
        factor = decimation(epochs, DETECTION_RATE)
        sfreq = epochs.info["sfreq"] / factor
        data = band_pass(decimate(get_data(epochs, picks), factor), sfreq, *PULSE_BAND)
        # An evoked response recurs as steadily as a heartbeat.
        for code in np.unique(epochs.events[:, 2]):
            if (alike := epochs.events[:, 2] == code).sum() >= 8:
                data[alike] -= data[alike].mean(axis=0)
        data = np.hstack(list(data))
        good = np.ones(data.shape[1], dtype=bool)
        eeg = DecimatedEEG(data, sfreq, good, mirror_pairs(epochs.info, picks))
        found = find.from_eeg(eeg)
        self._keep_beats(found)
        return eeg, "" if len(found.times) else found.source

    def _choose(self, shares: np.ndarray) -> list[int]:
        count = len(shares)
        if self.components is not None:
            named = np.atleast_1d(self.components)
            if not len(named) or not np.isin(named, np.arange(count)).all():
                raise ValueError(
                    f"components must be numbers from 0 to {count - 1}, got "
                    f"{self.components!r}."
                )
            return sorted({int(component) for component in named})
        wanted = max(1, int((shares >= _PULSE_SHARE).sum()))
        wanted = wanted if isinstance(self.n_bcg, str) else self.n_bcg
        if wanted > count:
            raise ValueError(
                f"n_bcg is {wanted}, but the data have only {count} components."
            )
        if wanted == count:
            warn(
                "Every component carries the pulse, so the brain signal in its "
                "band goes with it. ICA needs more channels; use BCGCleaner."
            )
        return list(range(wanted))

    def _cutoff(
        self, inst: Inst, eeg: DecimatedEEG, sources: np.ndarray, mixing: np.ndarray
    ) -> float:
        if self.cutoff == "auto":
            sources = sources * np.linalg.norm(mixing, axis=0)[:, None]
            beats = self.beats_ * eeg.sfreq
            return choose_cutoff(sources, eeg.sfreq, eeg.good, beats)
        if isinstance(self.cutoff, str) or not 0 < self.cutoff < inst.info["sfreq"] / 2:
            raise ValueError(
                f'cutoff must be "auto" or below {inst.info["sfreq"] / 2:g} '
                f"Hz, got {self.cutoff!r}."
            )
        return float(self.cutoff)

    def _fit_transform(self, inst: Inst) -> Change | None:
        self._fit(inst)
        return None if self.ica_ is None else self._clean(inst)

    def _transform(self, inst: Inst) -> Change | None:
        if self.ica_ is None:
            self._warn_of_nothing("the recording that BCGICA was fitted on had none")
            return None
        picks = match_channels(inst.info, self.ica_.ch_names)
        self._keep_beats(find.Heartbeats(np.empty(0), ""))
        long_raw = isinstance(inst, mne.io.BaseRaw) and (
            good_samples(inst).sum() > 2 * SHORTEST_RECORDING * inst.info["sfreq"]
        )
        if long_raw and (reason := self._find_beats(inst, picks)[1]):
            warn(
                f"This recording seems to have no pulse artifact: {reason}. The "
                "components that were fitted are filtered all the same."
            )
        return self._clean(inst)

    def _clean(self, inst: Inst) -> Change:
        picks = match_channels(inst.info, self.ica_.ch_names)
        cleaned, whole = get_data(inst, picks), [(0, len(inst.times))]
        is_raw = isinstance(inst, mne.io.BaseRaw)
        for start, stop in continuous_spans(inst) if is_raw else whole:
            self._filter(cleaned[..., start:stop], inst.info["sfreq"])
        return self._finish(inst, picks, cleaned)

    def _filter(self, data: np.ndarray, sfreq: float) -> np.ndarray:
        """Apply the equation of ica.md to (..., channels, times) data, in place."""
        mean, unmixing, mixing = ica_matrices(self.ica_)
        chosen = list(self.bcg_components_)
        notch = self.notch_component_
        if self.post == "highpass_notch" and notch not in (None, *chosen):
            chosen.append(notch)
        sources = unmixing[chosen] @ data - (unmixing[chosen] @ mean)[:, None]
        beats = self.beats_ if len(self.beats_) > 3 else self._fitted_beats_
        for row in range(len(chosen)):
            source = sources[..., row, :]
            if chosen[row] not in self.bcg_components_:
                source[:] = stop_band(source, sfreq, beats) if len(beats) > 3 else 0
            elif self.post != "remove":
                source[:] = low_part(source, sfreq, self.cutoff_)
        for start in range(0, data.shape[-1], 2**15):
            span = slice(start, start + 2**15)
            data[..., span] -= mixing[:, chosen] @ sources[..., span]
        return data

    def _clean_again(self, excerpt: Excerpt, data: np.ndarray) -> np.ndarray:
        return self._filter(data.copy(), excerpt.sfreq)

    def _summary(self) -> dict[str, object]:
        rows = super()._summary()
        if self.ica_ is not None:
            count = len(self.bcg_components_)
            rows["Pulse components"] = f"{count} of {self.ica_.n_components_}"
            if self.post != "remove":
                rows["High-pass cut-off"] = f"{self.cutoff_:.1f} Hz"
        return rows

    def _panels(self) -> list[Panel]:
        if self.ica_ is None:
            return super()._panels()
        chosen = self.bcg_components_
        patterns = ica_matrices(self.ica_)[2][:, chosen]
        titles = [f"IC {i}: {self._shares_[i]:.0%}" for i in chosen]
        panels = [*super()._panels(), component_panel(self.ica_.info, patterns, titles)]
        # A step saved by 0.1.0 has none.
        if (curves := getattr(self, "autocorrelations_", None)) is not None:
            panels.append(autocorrelation_panel(curves, chosen, self._fitted_beats_))
        return panels

    def _methods(self) -> str:
        if self.ica_ is None:
            return ""
        filtered = f"high-passed at {self.cutoff_:.1f} Hz"
        fate = "removed" if self.post == "remove" else filtered
        if self.notch_component_ is not None:
            fate += ", and one more was band-stopped at the heart rate"
        return (
            "The pulse artifact was removed by independent component analysis "
            f"({self.algorithm.replace('_', ' ')}) with mne-bcgica, after {_CREDIT}. "
            f"Of {self.ica_.n_components_} components, {len(self.bcg_components_)} "
            f"were {fate}."
        )


def _training_data(
    inst: Inst, picks: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Give high-passed good stretches from all over, and the channels' means."""
    factor = decimation(inst, WORKING_RATE)
    sfreq = inst.info["sfreq"] / factor
    if isinstance(inst, mne.BaseEpochs):
        data = get_data(inst, picks)
        means, segments = data.mean(axis=(0, 2)), list(decimate(data, factor))
    else:
        good, longest = good_samples(inst), round(30 * inst.info["sfreq"])
        spans = [
            (first, min(first + longest, stop))
            for start, stop in good_spans(inst)
            for first in range(start, stop, longest)
        ]
        spans = [span for span in spans if span[1] - span[0] > 8 * factor]
        spans = spans[:: max(1, int(good.sum() / factor / _MOST_SAMPLES))]
        segments = [read_decimated(inst, picks, factor, good, *span) for span in spans]
        levels = [inst.get_data(picks, *span).mean(axis=1) for span in spans]
        means = np.average(levels, axis=0, weights=np.diff(spans)[:, 0])
    return [band_pass(segment, sfreq, _HIGH_PASS) for segment in segments], means
