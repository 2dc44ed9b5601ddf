"""The demo: a simulated scanner recording, cleaned as any file would be."""

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from mne.utils import logger

from .. import metrics, simulation
from ..io.staging import make_folder, staged
from ..viz.style import AFTER, BEFORE
from .clean import clean_file
from .outcome import Outcome

_DURATION = 120.0
_SEED = 0
_CHANNELS = ("Fp1", "T7", "Cz", "P4", "O1")
_SECONDS = 5.0
_SPACING = 200.0  # µV
_TRUTH = "#e0a030"


@dataclass
class Demo:
    """The demo's files, and its SNR (dB) and correlation with the truth."""

    outcome: Outcome
    picture: Path
    before: tuple[float, float]
    after: tuple[float, float]


def run_demo(folder: Path) -> Demo:
    """Simulate, clean and score. The files of an earlier demo are replaced."""
    make_folder(folder)
    source, known = folder / "demo_scan_raw.fif", folder / "demo_truth_raw.fif"
    picture = folder / "demo_before_after.png"

    logger.info(f"Simulating {_DURATION:g} s of EEG in a scanner")
    raw, truth = simulation.simulate_scan(_DURATION, random_state=_SEED, motion=True)
    with staged([source], overwrite=True) as (place,):
        raw.save(place, verbose="error")
    outcome = clean_file(
        source,
        folder / "demo_clean_raw.fif",
        report=folder / "demo_report.html",
        overwrite=True,
    )

    cleaned = mne.io.read_raw_fif(outcome.output, preload=True, verbose="error")
    rate = cleaned.info["sfreq"]
    truth.resample(rate, verbose="error")
    with staged([picture, known], overwrite=True) as places:
        _draw(places[0], raw, cleaned, truth)
        truth.save(places[1], verbose="error")
    raw.resample(rate, verbose="error")
    before, after = (
        (metrics.snr(data, truth), metrics.correlation(data, truth))
        for data in (raw, cleaned)
    )
    return Demo(outcome, picture, before, after)


def _draw(
    path: Path, before: mne.io.BaseRaw, after: mne.io.BaseRaw, truth: mne.io.BaseRaw
) -> None:
    """Draw the seconds in which the scan starts, both sides on one scale."""
    from matplotlib.figure import Figure
    from PIL import Image

    onset = before.times[np.abs(before.get_data(["Cz"])[0]).argmax()]
    loud = np.abs(np.diff(before.get_data(["Cz"], tmax=onset + 1)[0]))
    start = max(before.times[np.argmax(loud > 0.2 * loud.max())] - 0.6 * _SECONDS, 0)
    lanes = -_SPACING * np.arange(len(_CHANNELS))
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, raw, color, width, label in (
        (left, before, BEFORE, 0.5, "recorded"),
        (right, truth, _TRUTH, 1.6, "true EEG"),
        (right, after, AFTER, 0.6, "cleaned"),
    ):
        data, times = raw.get_data(
            list(_CHANNELS), tmin=start, tmax=start + _SECONDS, return_times=True
        )
        data = 1e6 * (data - np.median(data, axis=1, keepdims=True))
        ax.plot(times, data.T + lanes, color=color, linewidth=width)[0].set_label(label)
        ax.set(xlabel="Time (s)", xlim=(times[0], times[-1]))
    left.set_yticks(lanes, _CHANNELS)
    left.set(
        title="Before (simulated): pulse, then the scan starts",
        ylabel=f"{_SPACING:g} µV between traces",
        ylim=(lanes[-1] - 0.7 * _SPACING, _SPACING),
    )
    right.set_title("After mne-bcgica clean")
    right.legend(loc="upper right", ncols=2, frameon=False, borderaxespad=0.1)
    figure.savefig(path, dpi=100)
    with Image.open(path) as image:  # a palette makes the file a third of the size
        image.convert("RGB").quantize(64).save(path, optimize=True)
