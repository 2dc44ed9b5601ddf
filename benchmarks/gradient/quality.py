"""Quality and speed of GradientCleaner beside MNE and FACETpy.

FACETpy pins old versions, so it runs in an environment of its own: the Python named
by FACETPY_PYTHON, or else one that uv makes in the user's cache folder.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import mne
import numpy as np

import mne_bcgica as mb
from benchmarks.common import best_time, motor_eeg, print_table, read
from tests.gradient.measures import (
    RECORDING,
    edge_ratios,
    harmonic_heights,
    mne_corrected,
)
from tests.gradient.models import add_artifact

MARKER = "Response/R128"
AMPLITUDE = 2e-3  # V RMS, which gives peaks of about 10 mV


def facetpy_python():
    if named := os.environ.get("FACETPY_PYTHON"):
        return named
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    folder = cache / "mne-bcgica" / "facetpy"
    if not (uv := shutil.which("uv")):
        raise SystemExit("Install uv, or set FACETPY_PYTHON to a Python with facetpy.")
    if not folder.exists():
        subprocess.run([uv, "venv", "-q", "--python", "3.12", folder], check=True)
    python = folder / "bin" / "python"
    install = [uv, "pip", "install", "-q", "--python", python, "facetpy==2.0.2"]
    subprocess.run(install, check=True)
    return python


def facetpy_corrected(raw):
    """Give FACETpy's result, and the seconds that its correction took."""
    peer = Path(__file__).with_name("facetpy_peer.py")
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder) / "in_raw.fif", Path(folder) / "out.npz"
        raw.save(source, fmt="double")
        quiet = os.environ | {"LOGURU_LEVEL": "WARNING"}
        command = [facetpy_python(), peer, source, result]
        subprocess.run(
            command, check=True, cwd=folder, env=quiet, stdout=subprocess.DEVNULL
        )
        with np.load(result) as saved:
            return mne.io.RawArray(saved["data"], raw.info), float(saved["seconds"])


def against_peers(eeg):
    for ppm in (0, 30):
        # Every volume has a marker, since the peers need one.
        raw = mb.simulation.add_gradient(
            eeg, amplitude=AMPLITUDE, clock_ppm=ppm, n_dummies=0, random_state=0
        )
        ours = best_time(lambda raw=raw: mb.GradientCleaner().fit_transform(raw))
        mnes = best_time(lambda raw=raw: mne_corrected(raw, MARKER))
        for name, (result, seconds) in {
            "GradientCleaner": (mb.GradientCleaner().fit_transform(raw), ours),
            "MNE": (mne_corrected(raw, MARKER), mnes),
            "FACETpy": facetpy_corrected(raw),
        }.items():
            quality = mb.metrics.snr(result, eeg), mb.metrics.correlation(result, eeg)
            yield (
                f"{ppm} ppm",
                name,
                quality[0],
                f"{quality[1]:.3f}",
                seconds,
                seconds / ours,
            )


def other_scans(eeg):
    def simulated(truth=eeg, **settings):
        settings = {
            "amplitude": AMPLITUDE,
            "clock_ppm": 30,
            "random_state": 0,
        } | settings
        return truth, mb.simulation.add_gradient(truth, **settings)

    def modelled(kind, duration=2.00006):
        return eeg, add_artifact(eeg, kind, 6.3 + 2.00006 * np.arange(55), duration)

    for name, make in {
        "5 kHz": lambda: simulated(eeg.copy().resample(5000)),
        "500 Hz": lambda: simulated(eeg.copy().resample(500)),
        "TR 0.4 s, 8 slices": lambda: simulated(tr=0.4, n_slices=8),
        "100 ms between volumes": lambda: simulated(gap=0.1),
        "sparse: TR 8 s, 6 s silent": lambda: simulated(tr=8.0, gap=6.0),
        "5 volumes": lambda: simulated(eeg.copy().crop(0, 16.5)),
        "8 mV, five movements of 10%": lambda: simulated(
            amplitude=8e-3, n_movements=5, movement=0.1
        ),
        "other model: slice harmonics": lambda: modelled("tones"),
        "other model: spikes, with a gap": lambda: modelled("spikes", 1.9),
        "other model: no slices": lambda: modelled("noise"),
    }.items():
        truth, raw = make()
        bare = raw.copy().set_annotations(None)
        cleaned = (mb.GradientCleaner().fit_transform(x) for x in (raw, bare))
        yield name, *(mb.metrics.snr(x, truth) for x in (raw, *cleaned))


def real_recording():
    raw = read(RECORDING)
    bare = raw.copy().set_annotations(None)
    results = {"MNE": (mne_corrected(raw, "TREV"), "")}
    for name, data in (("with markers", raw), ("without markers", bare)):
        step = mb.GradientCleaner()
        results[name] = step.fit_transform(data), f"{step.tr_:.6f}"
    for name, (result, tr) in results.items():
        edges = ", ".join(f"{ratio:.2f}" for ratio in edge_ratios(result))
        heights = ", ".join(f"{height:.1f}" for height in harmonic_heights(result))
        yield name, tr, edges, heights


if __name__ == "__main__":
    eeg = motor_eeg().pick(range(0, 64, 2)).set_annotations(None).resample(1000)
    header = ["clocks", "method", "SNR (dB)", "correlation", "seconds", "× ours"]
    print_table(header, against_peers(eeg))
    header = ["scan", "as it is (dB)", "with markers (dB)", "without (dB)"]
    print_table(header, other_scans(eeg.pick(range(0, 32, 4))))
    header = ["real ECG", "TR (s)", "dummy, dummy, first, last", "harmonics 1-5 (dB)"]
    print_table(header, real_recording())
