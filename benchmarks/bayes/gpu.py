"""What a GPU can take over: python -m benchmarks.bayes.gpu [PART ...].

The parts are raw, published and device; by default, all. The first two need no GPU: the
CPU twins do the work, while the launches that a device would get are written down.
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from unittest.mock import patch

import mne
import numpy as np
import psutil

import mne_bcgica as mb
from benchmarks.common import best_time, print_table
from mne_bcgica.bayes.smoothers import backend, cuda
from mne_bcgica.bayes.smoothers.kalman import Filtering, Splitting
from mne_bcgica.bayes.smoothers.particles import Sampling
from tests.bayes import scenes

FREE = 8 * 2**30  # bytes on the device that is planned for
HEADER = [
    "CPU (s)",
    "In kernels with a twin (%)",
    "Blocks a launch, median by time",
    "Of that time, in 200 blocks or more (%)",
]


def recording(minutes):
    """Give 306 channels at 1 kHz: one minute, forwards and backwards in turn."""
    raw = mb.simulation.simulate_meg(60, interferer=10, random_state=0)[0]
    data = raw.get_data()
    return mne.io.RawArray(
        np.hstack([data[:, :: (-1) ** i] for i in range(minutes)]), raw.info
    )


def trials(seconds=1.0):
    """Give 306 channels by 100 trials at 200 Hz."""
    info = scenes.vectorview(200.0)
    noise = scenes.helmet_noise(info, 100, -0.2, round(200 * seconds))
    field = scenes.auditory_field(info)
    return mb.simulation.add_responses(noise, pattern=field, random_state=0)[0]


def shares(step, inst):
    """Apply a step on one thread, and give the figures of HEADER."""
    seconds, blocks, planning = [], [], []

    def on_gpu(jobs):
        start = time.thread_time()
        grids = cuda.grids([task for job in jobs for task in cuda.tasks_of(job)], FREE)
        planned = time.thread_time()
        results = [job.on_cpu(1) for job in jobs]
        seconds.append(time.thread_time() - planned)
        planning.append(planned - start)
        blocks.append(np.mean([len(grid) for grid in grids]))
        return results

    with ExitStack() as stack:
        usable = backend.GpuStatus(True, ())
        stack.enter_context(patch.object(backend, "gpu_status", lambda: usable))
        for kind in (Filtering, Splitting, Sampling):
            stack.enter_context(patch.object(kind, "on_gpu", staticmethod(on_gpu)))
        start = time.process_time()
        step.set_params(backend="cuda", n_jobs=1).apply(inst)
        total = time.process_time() - start - sum(planning)
    median = np.quantile(blocks, 0.5, weights=seconds, method="inverted_cdf")
    wide = np.average(np.array(blocks) >= 200, weights=seconds)
    return [total, 100 * sum(seconds) / total, round(float(median)), 100 * wide]


def with_memory(function):
    """Give a function's result, and the most that it added to the process, in bytes."""
    process = psutil.Process()
    before = peak = process.memory_info().rss
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(function)
        while wait([future], 0.05).not_done:
            peak = max(peak, process.memory_info().rss)
    return future.result(), peak - before


def raw():
    """Time the defaults on a helmet. The memory is beyond the data and the result."""

    def row(minutes):
        inst = recording(minutes)
        figures, added = with_memory(lambda: shares(mb.BayesDenoiser(), inst))
        extra = (added - 8 * len(inst.ch_names) * inst.n_times) / 1e9
        return [minutes, 60 * minutes / figures[0], extra, *figures]

    mb.BayesDenoiser().apply(mb.simulation.simulate_meg(1)[0])  # loads the kernels
    header = ["Minutes", "Times real time", "Memory (GB)", *HEADER]
    print_table(header, map(row, (1, 10)))


def published():
    def row(seconds):
        return [seconds, *shares(mb.BayesDenoiser.published(), trials(seconds))]

    mb.BayesDenoiser.published().apply(trials()[:4].pick([0]))  # loads the kernels
    print_table(["Seconds a trial", *HEADER], map(row, (1.0, 0.5)))


def device():
    """Time the whole step, copies and fitting included, on a GPU and on all cores."""
    print("\n" + backend.describe_gpu())
    if not backend.gpu_status().usable:
        print("There is no usable GPU, so there is no ratio to give.")
        return

    def row(name, make, inst):
        on_gpu, on_cpu = (
            best_time(lambda where=where: make(backend=where).fit_transform(inst), 2)
            for where in ("cuda", "cpu")
        )
        return [name, on_gpu, on_cpu, on_cpu / on_gpu]

    jobs = [
        ("Raw, one minute", mb.BayesDenoiser, recording(1)),
        ("`published()`", mb.BayesDenoiser.published, trials()),
    ]
    print_table(["Job", "GPU (s)", "CPU (s)", "Ratio"], (row(*job) for job in jobs))


if __name__ == "__main__":
    parts = {f.__name__: f for f in (raw, published, device)}
    for name in sys.argv[1:] or parts:
        parts[name]()
