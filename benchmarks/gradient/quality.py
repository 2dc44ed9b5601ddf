"""Quality and speed of GradientCleaner beside MNE and FACETpy.

FACETpy pins old versions, so it runs in an environment of its own.
"""

import json
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import mne
import numpy as np

import mne_bcgica as mb
from benchmarks.common import motor_eeg, peer_python, print_table, read
from tests.gradient.measures import (
    REAL_EEG,
    REAL_EEG_TR,
    RECORDING,
    edge_ratios,
    flicker_response,
    harmonic_heights,
    mne_corrected,
    share_kept,
)
from tests.gradient.models import add_artifact

MARKER = "Response/R128"
AMPLITUDE = 2e-3  # V RMS, which gives peaks of about 10 mV
MNE_WINDOWS = (4, 8, 16, 24)  # its default is 8
INNER = (31.0, 97.0)  # s; the volumes that MNE corrects even with its widest window
REAL_INNER = (65.0, 845.0)  # the same in the real recording
FACETPY = {
    "standard: 30 volumes, PCA, ANC": {
        "window": 30,
        "pca": {"n_components": 0.95, "hp_freq": 1.0},
        "anc": True,
    },
    "60 volumes, PCA above 70 Hz, ANC": {
        "window": 60,
        "pca": {"n_components": 2, "hp_freq": 70.0},
        "anc": True,
    },
    "30 volumes alone": {"window": 30, "pca": None, "anc": False},
    "60 volumes alone": {"window": 60, "pca": None, "anc": False},
}


def facetpy_corrected(raw, repeats, **settings):
    """Give FACETpy's result, and the CPU seconds that its best call took."""
    peer = Path(__file__).with_name("facetpy_peer.py")
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder) / "in_raw.fif", Path(folder) / "out.npz"
        raw.save(source, fmt="double")
        arguments = [source, result, json.dumps(settings), str(repeats)]
        # Its noise cancellation is slow unless the C version is built.
        command = [peer_python("facetpy", "2.0.2", "facet.build"), peer, *arguments]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"FACETpy failed:\n{done.stderr}")
        with np.load(result) as saved:
            return mne.io.RawArray(saved["data"], raw.info), float(saved["seconds"])


def timed(correct, raw, repeats):
    """Give a result, and the CPU seconds that the best call took."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = correct(raw)
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def against_peers(eeg):
    def inner(raw):
        return raw.copy().crop(*INNER)

    # Every volume has a marker, since the peers need one.
    locked, free = (
        mb.simulation.add_gradient(
            eeg, amplitude=AMPLITUDE, clock_ppm=ppm, n_dummies=0, random_state=0
        )
        for ppm in (0, 30)
    )
    methods = {"GradientCleaner": partial(timed, mb.GradientCleaner().fit_transform)}
    for window in MNE_WINDOWS:
        correct = partial(mne_corrected, marker=MARKER, window=window)
        methods[f"MNE, {window} volumes"] = partial(timed, correct)
    for name, settings in FACETPY.items():
        methods[f"FACETpy, {name}"] = partial(facetpy_corrected, **settings)

    ours = None
    for name, method in methods.items():
        (first, _), (result, seconds) = method(locked, 1), method(free, 3)
        ours = ours or seconds
        yield (
            name,
            *(mb.metrics.snr(inner(x), inner(eeg)) for x in (first, result)),
            f"{mb.metrics.correlation(inner(result), inner(eeg)):.3f}",
            mb.metrics.snr(result, eeg),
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
    # FACETpy corrects only EEG.
    as_eeg = raw.copy().set_channel_types({raw.ch_names[0]: "eeg"})
    as_eeg.annotations.rename({"TREV": MARKER})

    def row(name, result):
        edges = ", ".join(f"{ratio:.2f}" for ratio in edge_ratios(result))
        heights = harmonic_heights(result, *REAL_INNER)
        left = 1e6 * result.copy().filter(30, 70, "all").get_data(None, *inner).std()
        return name, edges, ", ".join(f"{height:.1f}" for height in heights), left

    inner = raw.time_as_index(REAL_INNER)
    yield row("GradientCleaner", mb.GradientCleaner().fit_transform(raw))
    yield row("the same, without markers", mb.GradientCleaner().fit_transform(bare))
    for window in (2, *MNE_WINDOWS):
        yield row(f"MNE, {window} volumes", mne_corrected(raw, "TREV", window))
    for name, settings in FACETPY.items():
        yield row(f"FACETpy, {name}", facetpy_corrected(as_eeg, 1, **settings)[0])


def steady_responses():
    raw, plain = read(REAL_EEG), mb.GradientCleaner()
    plain.fit_transform(raw)
    for harmonic in (20, 23, 30, 39, 49, 60, 61, 78):
        freq, cells = harmonic / REAL_EEG_TR, []
        for size in (2e-6, 5e-6):
            share, step = share_kept(raw, flicker_response(raw, freq, size))
            warned = round(freq, 1) in step.responses_["weakened"]
            cells.append(f"{max(share, 0):.0%}" + ", warns" * warned)
        yield f"{freq:.1f}", "yes" if round(freq, 2) in plain.lines_ else "no", *cells


if __name__ == "__main__":
    header = ["real ECG", "dummy, dummy, first, last", "harmonics 1-5 (dB)"]
    print_table([*header, "30-70 Hz (µV)"], real_recording())
    print_table(["Hz", "in `lines_`", "2 µV", "5 µV"], steady_responses())
    eeg = motor_eeg().pick(range(0, 64, 8)).set_annotations(None).resample(1000)
    header = ["scan", "as it is (dB)", "with markers (dB)", "without (dB)"]
    print_table(header, other_scans(eeg))
    header = ["method", "locked (dB)", "30 ppm (dB)", "correlation", "all volumes (dB)"]
    print_table([*header, "CPU (s)", "× ours"], against_peers(eeg))
