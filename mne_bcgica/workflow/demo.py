"""The demo: a simulated scanner recording, cleaned as any file would be."""

from dataclasses import dataclass
from pathlib import Path

import mne
from mne.utils import logger

from .. import metrics, simulation
from ..io.staging import make_folder, staged
from .clean import clean_file
from .demo_figure import save_before_after
from .outcome import Outcome

_DURATION = 120.0
_SEED = 0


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
    raw, truth = simulation.simulate_scan(duration=_DURATION, random_state=_SEED)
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
        save_before_after(places[0], raw, cleaned, truth)
        truth.save(places[1], verbose="error")
    raw.resample(rate, verbose="error")
    before, after = (
        (metrics.snr(data, truth), metrics.correlation(data, truth))
        for data in (raw, cleaned)
    )
    return Demo(outcome, picture, before, after)
