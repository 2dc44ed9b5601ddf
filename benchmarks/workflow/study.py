"""How much faster `mne-bcgica study` is with two workers than with one.

    python -m benchmarks.workflow.study [N_RECORDINGS]

Each worker is held to one thread. The times are those of the whole command, from
starting Python to the group's page, so they need two idle cores.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne_bids

import mne_bcgica as mb
from benchmarks.common import print_table

ONE_THREAD = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")
}


def write_study(root, n_recordings):
    """Two minutes of 32 channels at 1 kHz for each participant."""
    raw, _ = mb.simulation.simulate_scan(random_state=0)
    for number in range(n_recordings):
        path = mne_bids.BIDSPath(
            f"{number:02d}", task="rest", datatype="eeg", root=root
        )
        mne_bids.write_raw_bids(raw, path, format="BrainVision", allow_preload=True)


def seconds(*arguments):
    line = [sys.executable, "-m", "mne_bcgica", "study", *map(str, arguments)]
    start = time.perf_counter()
    subprocess.run(line, env=os.environ | ONE_THREAD, check=True, capture_output=True)
    return time.perf_counter() - start


def rows(root, out):
    seconds(root, out, "--participant-label", "00")  # fills the caches of compiled code
    times = []
    for n_jobs in (1, 2):
        shutil.rmtree(out)
        times.append(seconds(root, out, "--n-jobs", n_jobs))
        yield f"--n-jobs {n_jobs}", times[-1], times[0] / times[-1]
    again = seconds(root, out)
    yield "again, with nothing to redo", again, times[0] / again


if __name__ == "__main__":
    n_recordings = int(sys.argv[1]) if len(sys.argv) > 1 else 12
    with tempfile.TemporaryDirectory() as folder:
        root, out = Path(folder) / "bids", Path(folder) / "derivatives"
        write_study(root, n_recordings)
        print_table(
            [f"{n_recordings} recordings", "seconds", "speed-up"], rows(root, out)
        )
