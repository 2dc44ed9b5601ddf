"""What the verdict rests on, beside the warnings of the steps themselves."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import mne
import numpy as np

from ..core.channels import list_names
from ..core.data import good_spans
from ..core.log import warn
from ..pulse.figures import BANDS, PulseChecks, bands_at
from .outcome import Outcome

_HIGHEST = 40.0  # Hz
_SEGMENT_SECONDS = 1.0
_MOST_RMS = 100.0  # µV; waking EEG with blinks stays near or under half of this
_NOISY = 8.0  # times the median channel
_LOUD = 6.0  # times the median stretch; a blink reaches about half of this
_LEAST_KEPT = 0.7  # of a known signal's size: half its power
_MOST_LOCKED = 0.3  # of a band's power; chance gives up to a tenth
_FEWEST_AT_REST = 3  # segments
# dB. The brain's slow bands change that much when the eyes close, or in sleep.
_MOST_FAST_RISE, _MOST_SLOW_RISE = 6.0, 12.0
_NEGLIGIBLE = 1e-3  # of the power in all bands; so little is a filter's stop band

Doubts = dict[str, list[str]]


def judge(
    raw: mne.io.BaseRaw, picks: np.ndarray, steps: Iterable[Any], outcome: Outcome
) -> None:
    """Add to an outcome what the cleaned EEG, and the steps' own checks, show."""
    doubts: Doubts = defaultdict(list)  # by band
    checked: list[str] = []
    scans = np.empty((0, 2))
    for step in steps:
        if hasattr(step, "runs_"):
            scans = step.runs_[["start", "stop"]].to_numpy()
            _check_lines(step, outcome, doubts)
        elif (checks := step.quality_checks()) is not None:
            _check_pulse(checks, outcome, doubts)
            checked = list(BANDS)[: len(checks.kept)]
        if moves := getattr(step, "motion_", None):
            times = list_names([f"{onset:.0f}" for onset in moves.onset])
            outcome.findings.append(f"Head movements: {len(moves)}, at {times} s.")
        if len(bands := getattr(step, "vibration_", [])):
            outcome.findings.append(
                f"Vibration removed between {bands[0]:g} and {bands[-1]:g} Hz."
            )
    length = round(_SEGMENT_SECONDS * raw.info["sfreq"])
    spans = (range(a, b - length + 1, length) for a, b in good_spans(raw))
    starts = np.array([start for span in spans for start in span])
    if not len(picks) or not len(starts):
        return
    powers = np.array([_powers(raw, picks, start, length) for start in starts])
    times = starts / raw.info["sfreq"]
    live = _check_size(
        np.sqrt(powers[..., 0]), times, np.array(raw.ch_names)[picks], outcome
    )
    if live.any() and len(scans):
        bands = list(bands_at(raw.info["sfreq"]))
        typical = np.median(powers[:, live, 1 : 1 + len(bands)], axis=1)
        _compare_with_rest(
            dict(zip(bands, typical.T, strict=True)), times, scans, outcome, doubts
        )
    if live.any() and checked:
        trusted = ", ".join(band for band in checked if band not in doubts) or "none"
        others = "; ".join(
            f"{b} ({', '.join(doubts[b])})" for b in BANDS if b in doubts
        )
        outcome.findings.append(
            f"Bands that can be trusted, as far as these checks go: {trusted}."
            + (f" Not {others}." if others else "")
        )


def _check_lines(gradient: Any, outcome: Outcome, doubts: Doubts) -> None:
    """Say where a steady response goes with the gradient artifact."""
    weakened = gradient.responses_["weakened"]
    for band, (low, high) in BANDS.items():
        if any(low <= freq < high for freq in weakened):
            doubts[band].append("a steady response lost")
    if len(lines := gradient.lines_):
        freqs = list_names([f"{freq:.1f}" for freq in lines])
        outcome.findings.append(
            f"The artifact has lines at {freqs} Hz. A steady response at these "
            "frequencies would have been removed with it."
        )


def _check_pulse(checks: PulseChecks, outcome: Outcome, doubts: Doubts) -> None:
    """Warn if the pulse step took much of the brain, or left much of the pulse."""
    outcome.measures["signal_kept"] = kept = min(checks.kept)
    outcome.measures["pulse_left"] = left = max(checks.locked_left)
    outcome.findings.append(
        f"In the worst band, a known added signal keeps {kept:.0%} of its size, and "
        f"{left:.0%} of the power still follows the heart."
    )
    for band, kept in zip(BANDS, checks.kept, strict=False):
        if kept < _LEAST_KEPT:
            doubts[band].append("brain signal lost")
            warn(
                "The pulse step takes brain signal too: a known signal keeps only "
                f"{kept:.0%} of its size in the {band} band."
            )
    for band, left in zip(BANDS, checks.locked_left, strict=False):
        if left > _MOST_LOCKED:
            doubts[band].append("pulse left")
            warn(
                f"Pulse artifact remains: {left:.0%} of the power in the {band} band "
                "still follows the heart. Look at the beat intervals in the report."
            )


def _compare_with_rest(
    powers: dict[str, np.ndarray],
    times: np.ndarray,
    scans: np.ndarray,
    outcome: Outcome,
    doubts: Doubts,
) -> None:
    """Set each band's power in the scans against the quietest stretch between them.

    The quietest, since a stretch in which no gradient is seen may have been scanned
    all the same, and corrected online.
    """
    ends = times + _SEGMENT_SECONDS
    scanning = ((times[:, None] >= scans[:, 0]) & (ends[:, None] <= scans[:, 1])).any(1)
    gaps = np.r_[-np.inf, scans.ravel(), np.inf].reshape(-1, 2)
    rests = [(times >= first) & (ends <= last) for first, last in gaps]
    rests = [rest for rest in rests if rest.sum() >= _FEWEST_AT_REST]
    if not rests or not scanning.any():
        outcome.findings.append(
            "There is too little outside the scan to compare it with."
        )
        return
    fastest = list(powers.values())[-1]
    rest = min(rests, key=lambda rest: np.median(fastest[rest]))
    overall = sum(np.median(power[scanning]) for power in powers.values())
    rises = []
    for band, power in powers.items():
        during, without = (np.median(power[flags]) for flags in (scanning, rest))
        rise = 10 * np.log10(during / max(without, _NEGLIGIBLE * overall))
        rises.append(f"{band} {rise:+.1f}")
        if rise > (_MOST_FAST_RISE if band in ("beta", "gamma") else _MOST_SLOW_RISE):
            doubts[band].append("raised by the scan")
            warn(
                f"The {band} band is {rise:.0f} dB stronger while the scanner runs "
                "than outside the scan. Gradient artifact or vibration remains in it."
            )
    outcome.findings.append(
        f"Scanning against {rest.sum() * _SEGMENT_SECONDS:g} s without, in dB: "
        f"{', '.join(rises)}."
    )


def _check_size(
    rms: np.ndarray, times: np.ndarray, names: np.ndarray, outcome: Outcome
) -> np.ndarray:
    """Warn of what is still too large to be EEG; flag the live channels."""
    channels = np.median(rms, axis=0)
    flat = rms.max(axis=0) <= 1e-9 * rms.max()
    if flat.all():
        warn("Every EEG channel is flat. Check the input file.")
        return ~flat
    if flat.any():
        outcome.notes.append(f"Flat channels: {list_names(names[flat].tolist())}.")

    outcome.measures["rms_uv"] = usual = float(np.median(channels[~flat]))
    if usual > _MOST_RMS:
        warn(
            f"The output is {usual:.0f} µV RMS at 1 to 40 Hz, far larger than EEG. "
            "An artifact remains, or the file's units are wrong."
        )
    if noisy := names[channels > _NOISY * usual].tolist():
        warn(
            f"{list_names(noisy)}: more than {_NOISY:g} times as large as the other "
            "channels after cleaning. Look at them, and mark them as bad if need be."
        )
    stretches = np.median(rms[:, ~flat], axis=1)
    if (loud := stretches > _LOUD * usual).any() and usual <= _MOST_RMS:
        warn(
            f"The output is more than {_LOUD:g} times its usual size near "
            f"{list_names([f'{time:.0f}' for time in times[loud]])} s. A movement or "
            "an artifact remains there."
        )
    return ~flat


def _powers(
    raw: mne.io.BaseRaw, picks: np.ndarray, start: int, length: int
) -> np.ndarray:
    """Give each channel's µV² up to 40 Hz, and then in each band."""
    data = 1e6 * raw.get_data(picks, start, start + length)
    # For the size no window, which would hide the ends; joining them takes out drift.
    data -= np.linspace(data[:, 0], data[:, -1], length, axis=1)
    freqs = np.fft.rfftfreq(length, 1 / raw.info["sfreq"])
    plain, tapered = np.abs(np.fft.rfft([data, data * np.hanning(length)])) ** 2
    bands = np.array([(freqs >= low) & (freqs < high) for low, high in BANDS.values()])
    size = plain @ ((freqs > 0) & (freqs <= _HIGHEST))
    return 2 * np.c_[size, tapered @ bands.T] / length**2
