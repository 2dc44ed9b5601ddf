"""From a scanner recording on disk to clean EEG and its report."""

import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Literal

import mne
import numpy as np
from mne.utils import logger

from ..core.channels import list_names, pick_channels
from ..core.limits import check_memory
from ..core.log import Verbose, collect_warnings, log_level, warn
from ..core.transformer import Transformer
from ..io.beats_file import Reading, read_beats, settle
from ..io.common import chunks
from ..io.events_file import Event, volume_events, write_events
from ..io.limits import memory_needed
from ..io.markers import EDGE, Marker, markers, set_markers, without
from ..io.reading import check_samples, input_files, is_read_whole, read_recording
from ..io.staging import check_space, check_targets, staged
from ..io.writing import check_format, output_files, write_recording
from .checks import judge
from .outcome import Outcome
from .report import write_report
from .settings import DEFAULT_SFREQ, PULSE_METHODS, Settings

PathLike = str | os.PathLike[str]
_REPORT_BYTES = 3e6


def clean_file(
    fname: PathLike,
    output: PathLike,
    *,
    pulse: str = "best",
    motion: bool = True,
    sfreq: float | Literal["keep"] = DEFAULT_SFREQ,
    ecg: str | Literal[False] = "auto",
    beats: PathLike | None = None,
    volumes: str = "auto",
    tr: float | None = None,
    report: PathLike | None = None,
    events: PathLike | None = None,
    overwrite: bool = False,
    verbose: Verbose = None,
) -> Outcome:
    """Remove the gradient and pulse artifacts from a file: ``mne-bcgica clean``.

    The input is read in pieces, and never written to. The output and its report
    appear whole or not at all.

    Parameters
    ----------
    fname : path-like
        The recording: BrainVision, EDF, BDF, EEGLAB, FIF, or another continuous
        format that :func:`mne.io.read_raw` knows.
    output : path-like
        The file to write, ending in ``.fif``, ``.vhdr``, ``.edf`` or ``.set``.
    pulse : "best" | "ica" | "average" | "none"
        :class:`~mne_bcgica.BCGCleaner`, :class:`~mne_bcgica.BCGICA`,
        :class:`~mne_bcgica.AverageSubtraction`, or no pulse cleaning.
    motion : bool
        Whether ``pulse="best"`` also removes head movements and vibration, and
        annotates what it cannot repair.
    sfreq : float | "keep"
        The rate, in Hz, that a faster recording is resampled to.
    ecg : str | False
        The ECG channel's name, ``"auto"``, or ``False`` to use the EEG alone.
    beats : path-like | None
        A text file that lists the heartbeats; by default they are found.
    volumes : str
        The name of the volume marker, or ``"auto"``.
    tr : float | None
        The repetition time in seconds; by default it is found.
    report : path-like | None
        The HTML report; by default the output's name with ``.html`` added.
    events : path-like | None
        Where to write a table of the volumes, heartbeats and bad spans, in the
        style of BIDS. ``beats`` reads it back.
    overwrite : bool
        Whether to replace files that exist.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    Outcome
        The verdict, the warnings and where the files are.
    """
    settings = Settings(pulse, sfreq, ecg, volumes, tr, motion)
    target = Path(output).expanduser()
    page = Path(report or f"{target}.html").expanduser()
    listed = None if beats is None else Path(beats).expanduser()
    table = None if events is None else Path(events).expanduser()
    outcome = Outcome(target, page, events=table)
    with log_level(verbose):
        job = Job(Path(fname).expanduser(), outcome, settings, listed)
        job.run(overwrite)
    return outcome


def memory_for(source: Path, raw: mne.io.BaseRaw, settings: Settings) -> int:
    """Give the bytes that cleaning a recording needs."""
    n_input, sfreq = len(raw.ch_names) * int(raw.n_times), raw.info["sfreq"]
    n_output = n_input * settings.output_rate(sfreq) / sfreq
    return memory_needed(n_output, n_input if is_read_whole(source, raw) else 0)


class Job:
    """The cleaning of one recording. Each fault is raised as early as it can be."""

    def __init__(
        self, source: Path, outcome: Outcome, settings: Settings, beats: Path | None
    ) -> None:
        self.source = source
        self.outcome = outcome
        self.settings = settings
        self.beats = beats
        self.steps: dict[str, Transformer] = {}
        self.methods: list[str] = []
        self.volumes: list[Event] = []
        self.input_rate = 0.0
        self.bad_spans: list[Marker] = []  # those that the steps added

    def run(
        self,
        overwrite: bool,
        prepare: Callable[[mne.io.BaseRaw], list[Marker]] | None = None,
    ) -> mne.io.BaseRaw:
        """Clean and write, and give the result.

        ``prepare`` adds what sidecars know, and gives the markers that it lent for
        the cleaning. Whoever passes it writes sidecars too.
        """
        outcome = self.outcome
        tables = [outcome.events] if outcome.events else []
        targets = [*output_files(outcome.output), *tables, outcome.report]
        inputs = [self.source, *filter(None, [self.beats])]
        check_targets(targets, inputs, overwrite)
        with staged(targets, overwrite) as places:
            with collect_warnings() as said:
                raw, remarks = read_recording(self.source)
                check_targets(targets, input_files(self.source, raw), overwrite)
                lent = prepare(raw) if prepare else []
                given, self.input_rate = markers(raw), raw.info["sfreq"]
                self._check(raw)
                readings = read_beats(self.beats, raw) if self.beats else []
                double = ".fif" in self.source.suffixes and raw.orig_format == "double"
                described = self._describe(raw)

                raw = self._remove_gradient(raw)
                self._remove_pulse(raw, readings)
                judge(raw, self._eeg(raw), self.steps.values(), outcome)
                logger.info(f"Writing {outcome.output}")
                if tables:
                    write_events(places[-2], raw, self.volumes, outcome.beats)
                self.bad_spans = without(markers(raw), given, raw.info["sfreq"])
                if lent := [marker for marker in lent if marker.name != EDGE]:
                    set_markers(raw, without(markers(raw), lent, raw.info["sfreq"]))
                sidecars = prepare is not None
                outcome.notes += write_recording(raw, places[0], double, sidecars)
            outcome.warnings = said
            outcome.notes += [text for text in remarks if text not in said]
            name = self.source.name
            write_report(places[-1], name, outcome, self.steps, self.methods, described)
        return raw

    def _check(self, raw: mne.io.BaseRaw) -> None:
        if (ecg := self.settings.ecg) not in ("auto", False, *raw.ch_names):
            raise ValueError(
                f"--ecg: the recording has no channel named {ecg!r}. Its channels "
                f"are: {list_names(raw.ch_names, 80)}."
            )
        rate = self.settings.output_rate(raw.info["sfreq"])
        n_values = len(raw.ch_names) * raw.duration * rate
        check_format(self.outcome.output, raw.info, n_values)
        what = f"Cleaning {self.source.name} at {rate:g} Hz (see --sfreq)"
        check_memory(memory_for(self.source, raw, self.settings), what)
        sample_bytes = 2 if self.outcome.output.suffix in (".edf", ".gz") else 4
        check_space(self.outcome.output.parent, sample_bytes * n_values + _REPORT_BYTES)
        if is_read_whole(self.source, raw):
            raw.load_data(verbose="error")
        check_samples(raw, next(chunks(raw)))

    def _describe(self, raw: mne.io.BaseRaw) -> dict[str, object]:
        settings = self.settings
        return {
            "Input": self.source,
            "Recording": f"{len(raw.ch_names)} channels, {raw.duration:.1f} s at "
            f"{raw.info['sfreq']:g} Hz",
            "Bad channels (left as they are)": ", ".join(raw.info["bads"]) or "none",
            "Output": self.outcome.output,
            "--pulse": settings.pulse,
            "--motion": "on" if settings.motion and settings.pulse == "best" else "off",
            "--sfreq": settings.sfreq,
            "--ecg": settings.ecg or "none",
            "--beats": self.beats or "auto",
            "--volumes": settings.volumes,
            "--tr": settings.tr or "auto",
        }

    def _eeg(self, raw: mne.io.BaseRaw) -> np.ndarray:
        picks = pick_channels(raw.info, roles=("eeg",))
        return picks[[raw.ch_names[pick] != self.settings.ecg for pick in picks]]

    def _remove_gradient(self, raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
        from ..gradient.cleaner import GradientCleaner

        logger.info(f"Reading {self.source} and removing the gradient artifact")
        settings, outcome = self.settings, self.outcome
        before = raw.info["sfreq"]
        after = settings.output_rate(before)
        step = GradientCleaner(volumes=settings.volumes, tr=settings.tr)
        raw = step.stream(raw, after if after < before else None)
        for chunk in chunks(raw):
            check_samples(raw, chunk)

        outcome.volumes = step.volumes_
        trs = np.repeat(step.runs_["tr"].to_numpy(), step.runs_["n_volumes"])
        self.volumes = volume_events(step.volumes_, trs, step.markers_)
        outcome.measures["n_volumes"] = count = len(step.volumes_)
        if count:
            self.steps["Gradient artifact"] = step
            self.methods.append(step.methods_paragraph())
            outcome.findings.append(
                f"Gradient artifact removed: {count} volumes, TR {step.tr_:.3f} s."
            )
        else:
            outcome.findings.append("No gradient artifact was found.")
        if after < before:
            change = f"from {before:g} to {raw.info['sfreq']:g} Hz"
            self.methods.append(f"The data were low-passed and resampled {change}.")
            outcome.findings.append(f"Resampled {change}.")
        elif settings.sfreq not in ("keep", DEFAULT_SFREQ, before):
            outcome.notes.append(f"The rate stays {before:g} Hz: it is never raised.")
        return raw

    def _remove_pulse(self, raw: mne.io.BaseRaw, readings: list[Reading]) -> None:
        findings = self.outcome.findings
        if self.settings.pulse == "none":
            findings.append("The pulse artifact was left as it is (--pulse none).")
            return
        if not len(self._eeg(raw)):
            findings.append("There is no EEG to clean of pulse.")
            warn(
                "The pulse step was skipped, as there is no EEG: no good channel is "
                f"typed and named as EEG among {list_names(raw.ch_names)}."
            )
            return
        times = None
        if readings:
            reading = settle(readings, raw)
            times = reading.times
            findings.append(f"{len(times)} beats were read, as {reading.unit}.")

        logger.info("Removing the pulse artifact")
        name = PULSE_METHODS[self.settings.pulse]
        cleaner = getattr(import_module("mne_bcgica"), name)
        step = cleaner(beats=times, ecg=self.settings.ecg)
        if self.settings.pulse == "best":
            step.set_params(motion=self.settings.motion)
        elif self.settings.motion:
            self.outcome.notes.append(
                "Head movements and vibration are removed only by --pulse best."
            )
        try:
            step.apply(raw)
        except ValueError as error:
            raise ValueError(f"{error} --pulse none skips this step.") from error
        self.steps["Pulse artifact"] = step
        self.outcome.beats = step.beats_
        if not step.changed_:
            findings.append("No pulse artifact was found, and none was removed.")
            return
        self.methods.append(step.methods_paragraph())
        self.outcome.measures["n_beats"] = count = len(step.beats_)
        pace = ""
        if count > 1:
            rate = float(60 / np.median(np.diff(step.beats_)))
            self.outcome.measures["heart_rate"] = rate
            pace = f": {count} beats, {rate:.0f} a minute"
        findings.append(f"Pulse artifact removed with {name}{pace}.")
