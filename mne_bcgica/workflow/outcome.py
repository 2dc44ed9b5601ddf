"""What became of one recording."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


def _no_times() -> np.ndarray:
    return np.array([])


@dataclass
class Outcome:
    """What :func:`clean_file` did, and whether to trust it.

    Parameters
    ----------
    output, report : pathlib.Path
        The files that were written.
    findings : list of str
        What was found and removed, one sentence a step.
    warnings : list of str
        Reasons to doubt the result.
    notes : list of str
        Remarks that cast no doubt on it, such as what the output's format lacks.
    measures : dict
        ``n_volumes``, ``n_beats``, ``heart_rate`` (a minute), ``signal_kept`` and
        ``pulse_left`` (fractions, in the worst band) and ``rms_uv`` (of the median
        EEG channel afterwards, 1 to 40 Hz), where they apply.
    volumes, beats : array
        The volumes and heartbeats that were found, in seconds on the output's
        ``raw.times``.
    events : pathlib.Path | None
        The table of those and of the bad spans, if one was written.
    """

    output: Path
    report: Path
    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    measures: dict[str, float] = field(default_factory=dict)
    volumes: np.ndarray = field(default_factory=_no_times, repr=False, compare=False)
    beats: np.ndarray = field(default_factory=_no_times, repr=False, compare=False)
    events: Path | None = None

    @property
    def verdict(self) -> str:
        """One sentence on whether the result can be used as it is."""
        if not (count := len(self.warnings)):
            return "No sign of trouble."
        return f"Check this result: {count} warning{'s' * (count > 1)}."
