"""Today's results and times against those of release 0.1.0, taken from git.

Each step runs on its case of the contract test, and ``clean`` and BCGICA on the stored
scenes. Times are the processor's, the best of three. Name rows to run only those.
"""

import inspect
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
import numpy as np

import mne_bcgica as mb

RELEASE = "d01e589"
ROOT = Path(__file__).parents[1]


def unpack_release(folder):
    tar = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=tar, cwd=folder, check=True)


def accepted(function, settings):
    """Give the settings that this version knows, with what is new switched off."""
    known = inspect.signature(function).parameters
    return {k: v for k, v in (settings | {"motion": False}).items() if k in known}


def run(name, settings, data, folder):
    if name == "clean":
        clean = mb.workflow.clean_file
        outcome = clean(data, folder / "out_raw.fif", **accepted(clean, settings))
        return mne.io.read_raw(outcome.output).get_data("eeg")
    step = getattr(mb, name)
    result = step(**accepted(step, settings)).fit_transform(data)
    return np.array([r.data for r in result]) if name == "LCPW" else result.get_data()


def work(folder):
    """Run every job with whichever version this process imported."""
    mne.set_log_level("error")
    results = []
    for job in pickle.loads((folder / "jobs").read_bytes()):
        times = []
        for _ in range(3):
            start = time.process_time()
            result = run(*job, folder)
            times.append(time.process_time() - start)
        results.append((result, min(times)))
    (folder / "results").write_bytes(pickle.dumps(results))


def compare():
    from benchmarks.common import data_path, have_scenes, print_table, read
    from tests.test_contract import CASES

    jobs = {}
    if have_scenes():
        jobs["clean"] = "clean", {"overwrite": True}, data_path("scenes/scan.vhdr")
        jobs["BCGICA-stored"] = "BCGICA", {}, read("scenes/pulse_raw.fif.gz")
    for case in CASES:
        if isinstance(step := case.step(), mb.BayesDenoiser):
            continue  # its model of the responses is another now
        jobs[case.name] = type(step).__name__, step.get_params(False), case.inst(0)
    jobs = {name: job for name, job in jobs.items() if name in (sys.argv[1:] or jobs)}
    with tempfile.TemporaryDirectory() as name:
        folder, both = Path(name), []
        unpack_release(folder)
        (folder / "jobs").write_bytes(pickle.dumps(list(jobs.values())))
        for source in (folder, ROOT):
            env = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
            command = [sys.executable, __file__, "--work", name]
            subprocess.run(command, env=env, check=True)
            both.append(pickle.loads((folder / "results").read_bytes()))
    rows = []
    for name, (old, then), (new, now) in zip(jobs, *both, strict=True):
        error = np.linalg.norm(new - old) / np.linalg.norm(old)
        agreement = f"{-20 * np.log10(error):.0f}" if error else "identical"
        rows.append((name, agreement, f"{then:.3f}", f"{now:.3f}", now / then))
    print_table(["", "agreement (dB)", "0.1.0 (s)", "now (s)", "ratio"], rows)


if __name__ == "__main__":
    work(Path(sys.argv[2])) if sys.argv[1:2] == ["--work"] else compare()
