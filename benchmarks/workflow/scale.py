"""Time and memory of `mne-bcgica clean` on an hour of 64 channels at 5 kHz.

    python -m benchmarks.workflow.scale [MINUTES]

It writes a 16-bit BrainVision file (2.3 GB an hour) to a temporary folder, cleans it
and one a tenth as long, and deletes both. The clocks are 30 ppm apart, which is the
slower case. A short file is then cleaned both streamed and in memory.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
import numpy as np
import pybv

import mne_bcgica as mb
from benchmarks.common import print_table
from mne_bcgica.simulation.scanner import simulate_ecg

SFREQ = 5000
N_EEG = 63
TR = 2.0
PPM = 30
# At 30 ppm ten volumes last three samples longer, so a tile of them repeats exactly.
TILE_VOLUMES = 10
TILE = round(TILE_VOLUMES * TR * SFREQ * (1 + PPM * 1e-6))
RESOLUTION = 0.5e-6
BRAIN_SFREQ = 250

GRADIENT_ONLY = """
import sys, mne, mne_bcgica as mb
mne.set_log_level("warning")
mb.GradientCleaner().stream(mne.io.read_raw(sys.argv[1]), 250.0)
"""
COMMAND = "import sys; from mne_bcgica.cli import main; sys.exit(main())"


def write_recording(path, minutes):
    """Write EEG, pulse and ECG that never repeat, under a slowly drifting artifact."""
    names = mne.channels.make_standard_montage("biosemi64").ch_names[:N_EEG]
    brain = mb.simulation.simulate_eeg(60.0 * minutes, BRAIN_SFREQ, names, 0)
    beats = mb.simulation.simulate_beats(60.0 * minutes, random_state=0)
    brain = mb.simulation.add_pulse(brain, beats, random_state=0)
    ecg = simulate_ecg(brain.times, beats, np.random.default_rng(0))
    slow, names = np.vstack([brain.get_data(), ecg], dtype="f4"), [*names, "ECG"]
    blank = np.zeros((len(names), 2 * TILE))
    artifact = mb.simulation.add_gradient(
        mne.io.RawArray(blank, mne.create_info(names, SFREQ, "eeg")),
        TR,
        start=0.0,
        n_volumes=2 * TILE_VOLUMES,
        clock_ppm=PPM,
        drift=0,
        n_movements=0,
        random_state=0,
    )
    artifact = artifact.get_data(start=TILE).astype("f4")

    n_times, factor = round(60 * minutes * SFREQ), SFREQ // BRAIN_SFREQ
    pybv.write_brainvision(
        data=blank[:, :1],
        sfreq=SFREQ,
        ch_names=names,
        fname_base=path.stem,
        folder_out=path.parent,
        resolution=RESOLUTION * 1e6,
        fmt="binary_int16",
    )
    onsets = np.ceil(np.arange(TILE, n_times, TILE / TILE_VOLUMES)).astype(int)
    with path.with_suffix(".vmrk").open("a") as markers:
        for number, onset in enumerate(onsets, start=2):
            markers.write(f"Mk{number}=Response,R128,{onset + 1},1,0\n")
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (len(names), 1))
    with path.with_suffix(".eeg").open("wb") as samples:
        for start in range(0, n_times, TILE):
            places = np.arange(start, min(start + TILE, n_times)) / factor
            coarse = np.arange(int(places[0]), min(int(places[-1]) + 2, slow.shape[1]))
            data = np.array([np.interp(places, coarse, row[coarse]) for row in slow])
            if start:
                angles = (places / BRAIN_SFREQ / 50 + phases).astype("f4")
                data += artifact[:, : len(places)] * (1 + 0.01 * np.sin(angles))
            np.rint(data.T / RESOLUTION).astype("<i2", order="C").tofile(samples)


def measure(code, *args):
    """Give a process's wall and CPU seconds, and its peak memory in GB."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-c", code, *map(str, args)], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"The run failed with status {status}.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak


def make(path, minutes):
    """Write in a process of its own, since a child starts at its parent's peak."""
    subprocess.run(
        [sys.executable, "-m", __spec__.name, str(minutes), str(path)], check=True
    )


def rows(folder, minutes):
    for length in (minutes / 10, minutes):
        path = folder / f"scan{length:g}.vhdr"
        make(path, length)
        runs = {
            "gradient and resampling": (GRADIENT_ONLY, path),
            "`mne-bcgica clean`": (
                COMMAND,
                "clean",
                path,
                folder / f"{length:g}_raw.fif",
            ),
        }
        for name, arguments in runs.items():
            wall, cpu, peak = measure(*arguments)
            yield (
                name,
                f"{length:g}",
                wall,
                cpu,
                *(60 * length / t for t in (wall, cpu)),
                peak,
            )
        path.with_suffix(".eeg").unlink()


def compare_with_memory(folder):
    path = folder / "short.vhdr"
    make(path, 3)
    raw = mne.io.read_raw(path)
    in_memory = mb.GradientCleaner().fit_transform(raw)
    streamed = mb.GradientCleaner().stream(raw, None)
    worst = max(
        np.abs(streamed.get_data([i]) - in_memory.get_data([i])).max()
        for i in range(len(raw.ch_names))
    )
    snr = mb.metrics.snr(
        mb.GradientCleaner().stream(raw, 250.0),
        in_memory.resample(250.0, method="polyphase"),
    )
    print(f"\nStreamed against in memory: largest difference {1e6 * worst:g} µV;")
    print(f"after resampling, {snr:.0f} dB against MNE's polyphase resampling.")


if __name__ == "__main__":
    minutes = float(sys.argv[1]) if len(sys.argv) > 1 else 60.0
    if len(sys.argv) > 2:
        write_recording(Path(sys.argv[2]), minutes)
    else:
        with tempfile.TemporaryDirectory() as folder:
            header = [
                "what",
                "minutes",
                "wall (s)",
                "CPU (s)",
                "× real time",
                "× real time, by CPU",
                "peak (GB)",
            ]
            print_table(header, rows(Path(folder), minutes))
            compare_with_memory(Path(folder))
