"""Removing the MR gradient artifact."""

from collections.abc import Iterable, Iterator
from functools import partial
from numbers import Real
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.utils import logger

from ..core.channels import list_names, pick_channels
from ..core.data import get_data
from ..core.log import Verbose, warn
from ..core.report import Panel
from ..core.store import saved
from ..core.transformer import Change, Transformer
from ..viz.change import change_panels
from . import tuned
from .blocks import BLOCK_VOLUMES, Correction
from .figures import draw_activity, draw_timing
from .spans import merge_spans
from .stream import corrected_data, read_corrected, working_factor
from .volumes.detect import LEADS
from .volumes.markers import is_auto
from .volumes.runs import Run
from .volumes.search import FROM_SLICES, find_runs

_TR_RANGE = (0.02, 60.0)  # s; from one slice to the sparsest scanning
_FEW_VOLUMES = 8


class GradientCleaner(Transformer):
    """Remove the gradient artifact from EEG that was recorded during fMRI.

    Apply it first, at the rate of the recording, before any filter. It finds every
    run and volume, with or without markers, lines the volumes up to a fraction of a
    sample, and subtracts a template that follows drift and head movement. ECG, EOG,
    EMG and carbon-wire loops are corrected too. Samples away from a scan stay as they
    were. Clipped stretches are annotated ``BAD_clipped``, and scanning that could not
    be corrected ``BAD_gradient``.

    Parameters
    ----------
    volumes : str | array
        When volumes begin: ``"auto"``, the name of a marker or of a stim channel, an
        events array, or seconds on ``raw.times``. These only guide the search, so
        some may be missing, doubled or a sample off.
    tr : float | None
        The repetition time in seconds. By default it is measured.
    picks : str | array-like | slice | None
        The channels to correct; by default all good ones that are wired to the body.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    volumes_ : array, shape (n_volumes,)
        When each volume begins, dummy volumes included, in seconds on ``raw.times``.
        The times follow the markers if there are any, and else the first gradient.
    markers_ : array
        The volume markers that kept time with the artifact, on the same clock.
    first_time_ : float | None
        The recording's ``first_time``. It is ``None`` in a step saved by 0.1.0.
    tr_ : float | None
        The repetition time, on the amplifier's clock, of the run with most volumes.
        It is ``None`` if there is no scan.
    runs_ : pandas.DataFrame
        For each run its ``start`` and ``stop`` in seconds, ``tr``, ``n_volumes``, and
        the ``source`` of its timing.
    residual_ : float | None
        What is left of the artifact's spectral lines between 1 and 100 Hz, as a
        fraction of the RMS of everything else there, in the median channel. Above
        0.5 the step warns. It is ``None`` until a recording has been corrected.
    responses_ : dict
        Lists, under ``"kept"`` and ``"weakened"``, of the frequencies in Hz at which
        something steady that is not artifact was seen to repeat with the volumes, as
        the response to flicker may. The step warns of those that it weakened.
    lines_ : array
        The frequencies below 48 Hz at which a line of 0.5 µV or more was removed. A
        steady response there that is small beside the artifact is lost unseen.

    Notes
    -----
    Nothing carries over from one recording to another: ``fit`` only finds the
    volumes, and ``transform`` finds them again in the recording that it is given.

    References
    ----------
    Allen, Josephs and Turner (2000). A method for removing imaging artifact from
    continuous EEG recorded during functional MRI. NeuroImage 12, 230-239.
    """

    _saved = saved(
        "volumes tr runs residual first_time responses lines",
        marker_times="_markers_",
        fast_activity="_activity_",
    )
    first_time_: float | None = None

    def __init__(
        self,
        volumes: Any = "auto",
        tr: float | None = None,
        *,
        picks: Any = None,
        verbose: Verbose = None,
    ) -> None:
        self.volumes = volumes
        self.tr = tr
        self.picks = picks
        self.verbose = verbose

    @property
    def markers_(self) -> np.ndarray:
        """The times of the volume markers."""
        return self._markers_

    def stream(self, raw: mne.io.BaseRaw, sfreq: float | None = None) -> mne.io.BaseRaw:
        """Correct and resample a recording that is too large to load.

        This is ``fit_transform`` with one block at the old rate in memory at a time.
        The absence of a scan is warned of only if ``volumes`` or ``tr`` was given.

        Parameters
        ----------
        raw : mne.io.Raw
            The recording, which need not be loaded and is left untouched.
        sfreq : float | None
            The new rate in Hz, flat up to 0.9 of its Nyquist frequency.

        Returns
        -------
        mne.io.Raw
            A new, loaded recording.
        """
        self._check_kind(raw)
        with self._working(fit_by="apply"):
            factor = working_factor(raw.info["sfreq"], sfreq)
            correction = self._prepare(raw, streaming=True, factor=factor)
            out = read_corrected(correction, sfreq)
            out.annotations.__iadd__(self._conclude(correction))
            self._preview_ = correction.monitor.preview if correction.runs else None
        return out

    def _check_settings(self) -> None:
        low, high = _TR_RANGE
        tr = self.tr
        if tr is not None and not (isinstance(tr, Real) and low <= float(tr) <= high):
            raise ValueError(
                f"tr is the repetition time in seconds, between {low:g} and {high:g}, "
                f"or None to measure it; got {tr!r}."
            )

    def _fit(self, inst: mne.io.BaseRaw) -> None:
        self._prepare(inst)

    def _fit_transform(self, inst: mne.io.BaseRaw) -> Change | None:
        return self._transform(inst)

    def _transform(self, inst: mne.io.BaseRaw) -> Change | None:
        correction = self._prepare(inst)
        if not correction.runs:
            get_data(inst, correction.picks)  # which refuses NaN
            return None
        data = corrected_data(correction)
        return Change(correction.rows, data, self._conclude(correction))

    def _prepare(
        self, raw: mne.io.BaseRaw, streaming: bool = False, factor: int = 1
    ) -> Correction:
        """Find the volumes. ``streaming`` keeps all channels, and needs no scan."""
        tr, sfreq = self.tr, raw.info["sfreq"]
        expected = not streaming or tr is not None or not is_auto(self.volumes)
        picks = pick_channels(raw.info, self.picks, LEADS)
        if not len(picks) and expected:
            raise ValueError(
                "There is no good EEG, ECG, EOG or EMG channel to correct. Check "
                "picks, the channel types and info['bads']."
            )
        # In the order of their names, so that the file's order changes nothing.
        picks = np.array(sorted(picks, key=raw.ch_names.__getitem__), int)
        runs, missed = (
            find_runs(raw, picks, self.volumes, tr) if len(picks) else ([], [])
        )

        self.volumes_ = np.concatenate([[], *(run.volumes for run in runs)]) / sfreq
        self.first_time_ = float(raw.first_time)
        self._markers_ = np.concatenate([[], *(run.markers for run in runs)]) / sfreq
        self.runs_ = pd.DataFrame(
            {
                "start": np.array([run.start for run in runs]) / sfreq,
                "stop": np.array([run.stop for run in runs]) / sfreq,
                "tr": np.array([run.period for run in runs]) / sfreq,
                "n_volumes": np.array([len(run.volumes) for run in runs], int),
                "source": [run.source for run in runs],
            }
        )
        self.tr_: float | None = None
        self.residual_: float | None = None
        self.responses_: dict[str, list[float]] = {"kept": [], "weakened": []}
        self.lines_ = np.empty(0)
        self._activity_: np.ndarray | None = None
        if runs:
            self.tr_ = float(max(runs, key=lambda run: len(run.volumes)).period / sfreq)
            logger.info(f"Found {len(self.volumes_)} volumes, TR {self.tr_:.6f} s")
            self._check_timing(runs, sfreq)
        elif not missed and expected:
            warn("No gradient artifact was found, so the data were left as they were.")
        if missed:
            spans = [f"{a / sfreq:.1f} to {b / sfreq:.1f} s" for a, b in missed]
            warn(
                f"The gradient artifact from {list_names(spans, 3)} was not removed, "
                "since no two volumes of it are alike. Leave these stretches out."
            )
        rows = np.arange(len(raw.ch_names)) if streaming else np.sort(picks)
        return Correction(raw, picks, rows, runs, missed, factor)

    def _check_timing(self, runs: list[Run], sfreq: float) -> None:
        """Warn where the artifact belies the user, or says too little."""
        trs = self.runs_["tr"].to_numpy()
        if self.tr is not None and not np.isclose(trs, self.tr, rtol=2e-3).any():
            warn(
                f"The artifact does not repeat every tr={self.tr:g} s, so the measured "
                f"{self.tr_:.4f} s was used instead."
            )
        if not is_auto(self.volumes) and not len(self._markers_):
            warn(
                "The volumes given do not keep time with the artifact's volumes, which "
                "were found from the artifact instead."
            )
        if any(run.source == FROM_SLICES for run in runs):
            warn(
                "There are no volume markers and all slices are alike, so the TR is a "
                "guess. The correction hardly depends on it, but tr_ and volumes_ "
                "do: give tr if you need them."
            )
        for run in runs:
            short = run.stop - run.start < _FEW_VOLUMES * run.period
            if short and run.source != FROM_SLICES:
                warn(
                    f"The run at {run.start / sfreq:.1f} s has only {len(run.volumes)} "
                    "volumes, so its template holds some of the EEG too."
                )

    def _conclude(self, correction: Correction) -> mne.Annotations:
        """Judge a finished correction, and give the annotations that it calls for."""
        raw, sfreq = correction.raw, correction.sfreq
        notes = mne.Annotations([], [], [], orig_time=raw.annotations.orig_time)
        for spans, description, names in _bad_spans(correction):
            for start, stop in np.reshape(spans, (-1, 2)) / sfreq:
                notes.append(start + raw.first_time, stop - start, description, [names])
        if not correction.runs:
            return notes
        if correction.clipped:
            clipped = [raw.ch_names[pick] for pick in sorted(correction.clipped)]
            warn(
                f"The amplifier clipped in {list_names(clipped)}, and what it lost "
                "cannot be restored: see the BAD_clipped annotations. If a channel "
                "clips throughout, mark it as bad and run this step again."
            )

        kept, weakened = correction.responses()
        self.responses_ = {"kept": kept, "weakened": weakened}
        self.lines_ = correction.removed_lines()
        if weakened:
            warn(
                f"There seems to be a steady response at {_hertz(weakened)}, where the "
                "gradient artifact has a line too, so some or all of it was removed. "
                "Do not trust these frequencies; stimulate between multiples of 1/TR."
            )

        self._activity_ = correction.monitor.activity()
        self.residual_ = correction.monitor.residual()
        if self.residual_ > tuned.DOUBTFUL_RESIDUAL:
            warn(
                "The gradient correction is doubtful: what is left of the artifact is "
                f"{self.residual_:.0%} of the rest of the signal. The usual causes are "
                "much movement, clipping, and data that were downsampled before this "
                "step."
            )
        if lapses := [f"{second} s" for second in correction.lapses()]:
            warn(
                "Fast activity nearly as large as the artifact is left at "
                f"{list_names(lapses)}. It may be a movement or another sequence; "
                "look at these seconds, and annotate them as bad."
            )
        return notes

    def _panels(self) -> list[Panel]:
        if not len(self.volumes_):
            return []
        volumes = np.split(self.volumes_, self.runs_["n_volumes"].cumsum()[:-1])
        panels = [
            Panel(
                "Volume timing",
                partial(draw_timing, volumes=volumes, markers=self._markers_),
                "Volumes are timed by the artifact itself. Markers fall on whole "
                "samples, so a sawtooth means that the clocks were not locked.",
                height=4.0,
            )
        ]
        if self._activity_ is not None:
            scans = self.runs_[["start", "stop"]].to_numpy()
            panels.append(
                Panel(
                    "Fast activity after correction",
                    partial(draw_activity, activity=self._activity_, scans=scans),
                    "Median over channels. A level that is higher while scanning is "
                    "vibration, or artifact that is left; a peak is a movement.",
                    height=2.6,
                )
            )
        return change_panels(self._preview_, fmax=250.0) + panels

    def _summary(self) -> dict[str, object]:
        if not len(self.runs_):
            return {"Gradient artifact": "none found"}
        summary: dict[str, object] = {"Volumes": len(self.volumes_)}
        for number, run in enumerate(self.runs_.itertuples(), start=1):
            summary[f"Run {number}"] = (
                f"{run.start:.2f} to {run.stop:.2f} s, {run.n_volumes} volumes, TR "
                f"{run.tr:.6f} s (from {run.source})"
            )
        if self.residual_ is not None:
            summary["Artifact left"] = f"{self.residual_:.0%} of the signal's RMS"
        for fate, freqs in self.responses_.items():
            if freqs:
                summary[f"Steady responses {fate}"] = _hertz(freqs)
        if len(self.lines_):
            summary["Lines removed below 48 Hz"] = _hertz(self.lines_.round(1))
        summary["Limit"] = (
            "Brain activity that repeats with the volumes is removed too where the "
            "artifact has a line, unless it stands out from the artifact. At "
            "multiples of the slice rate it is always removed, and may go unseen."
        )
        return summary

    def _methods(self) -> str:
        if not len(self.runs_):
            return ""
        return (
            f"The gradient artifact of {len(self.volumes_)} volumes (TR "
            f"{self.tr_:.3f} s) was removed by template subtraction (Allen, Josephs "
            "and Turner, 2000, NeuroImage 12, 230-239) as implemented in mne-bcgica. "
            "Volumes were aligned to a fraction of a sample. The template was the "
            f"mean of up to {BLOCK_VOLUMES[1]} volumes and the principal components of "
            "their variation, with each harmonic shrunk according to its "
            "signal-to-noise ratio; sidebands left by movement within a volume "
            "were removed with a Wiener filter. Lone spectral lines below 48 Hz that "
            "the artifact's neighbouring harmonics did not explain were retained."
        )


def _hertz(freqs: Iterable[float]) -> str:
    return list_names([f"{freq:g}" for freq in dict.fromkeys(freqs)], 60) + " Hz"


def _bad_spans(correction: Correction) -> Iterator[tuple[Any, str, tuple[str, ...]]]:
    """Yield the spans, description and channels of each annotation to add.

    A channel that clips throughout gets its own, if it is EEG, to spare the others.
    """
    if correction.runs:
        yield correction.missed, "BAD_gradient", ()
    pauses = [pause[:2] for pause in correction.reader.pauses]
    # One that is marked may be a sample out at either end.
    unmarked = [(a, b) for a, b in pauses if correction.good[a + 1 : b - 1].any()]
    yield unmarked, "BAD_ACQ_SKIP", ()
    brain = pick_channels(correction.raw.info)
    scanned = sum(run.stop - run.start for run in correction.runs)
    shared = []
    for pick, parts in correction.clipped.items():
        spans = merge_spans(np.vstack(parts))
        if np.diff(spans).sum() < scanned / 2:
            shared.append(spans)
        elif pick in brain:
            yield spans, "BAD_clipped", (correction.raw.ch_names[pick],)
    if shared:
        yield merge_spans(np.vstack(shared)), "BAD_clipped", ()
