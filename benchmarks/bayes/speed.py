"""BayesDenoiser's speed and memory: python -m benchmarks.bayes.speed [PART ...].

The parts are trials, helmet, likelihood, particles and growth; by default, all.

The `particles` library pins an old NumPy, so it runs in an environment of its own.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import mne_bcgica as mb
from benchmarks.common import best_time, peer_python, print_table
from benchmarks.release import ROOT, unpack_release
from mne_bcgica.bayes.smoothers.particle_kernels import draw_shocks, filter_series
from mne_bcgica.bayes.smoothers.particles import Swarm, smooth_on_cpu
from tests.bayes import scenes
from tests.bayes.models import NOISE, SIGNAL, draw, in_statsmodels, matrices

SPREAD, MEMORY = 1.0, 0.95


def problem(n_trials, n_times, n_particles=128):
    model = NOISE.state_space(np.full(n_times, 0.1), SIGNAL)
    data = draw(model, n_trials, SPREAD, MEMORY)[0]
    return model, data, np.ones(n_trials), Swarm(n_particles, SPREAD, MEMORY, 0)


# Each version runs this in a process of its own, and prints seconds on the processor.
TIMER = """
import sys, time, mne, mne_bcgica as mb
mne.set_log_level("error")
epochs, step = mne.read_epochs(sys.argv[1]), mb.BayesDenoiser()
def seconds(function, data):
    start = time.process_time()
    function(data)
    return time.process_time() - start
whole = min(seconds(step.fit_transform, epochs) for _ in range(3))
print(whole, sorted(seconds(step.transform, epochs[k]) for k in range(9))[4])
"""


def trials():
    """Time the 80 visual trials of 1 s, and one alone, here and in release 0.1.0."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "visual-epo.fif"
        scenes.visual_trials().save(path)
        unpack_release(folder)

        def row(name, source):
            command = [sys.executable, "-W", "ignore", "-c", TIMER, path]
            one_thread = os.environ | {"PYTHONPATH": "", "OMP_NUM_THREADS": "1"}
            said = subprocess.check_output(command, cwd=source, env=one_thread)
            whole, one = map(float, said.splitlines()[-1].split())
            return [name, whole, 1e3 * one]

        header = ["", "`fit_transform` (s)", "`transform` of one trial (ms)"]
        print_table(header, (row(*x) for x in [("0.2.0", ROOT), ("0.1.0", folder)]))


def helmet():
    """Run the defaults on 306 channels by 100 trials of 1.5 s at 1 kHz."""
    info = scenes.vectorview(1000.0)
    epochs = scenes.helmet_noise(info, 100, -0.5, 1500)
    field, data, truths = scenes.auditory_field(info), epochs.get_data(copy=False), []
    for first in range(0, 100, 10):  # in pieces, so that the peak memory is the step's
        noisy, truth = mb.simulation.add_responses(
            epochs[first : first + 10], pattern=field, random_state=first
        )
        data[first : first + 10] = noisy.get_data()
        truths += [truth] if first == 0 else []
    mb.BayesDenoiser().fit_transform(epochs[:8].pick([0, 1]))  # loads the kernels
    out = []
    seconds = best_time(lambda: out.append(mb.BayesDenoiser().fit_transform(epochs)), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print_table(
        [
            "Recorded (s)",
            "Denoised in (s)",
            "Peak memory of the process (GB)",
            "SNR (dB)",
        ],
        [[150, seconds, peak / 1e9, scenes.snr(out[0][:10], truths[0])]],
    )


def likelihood():
    def row(n_trials, n_times):
        model = NOISE.alone(n_times)
        data = draw(model, n_trials)[0]
        peers = [in_statsmodels(model, series) for series in data]
        ours = best_time(lambda: model.loglik(data), 20)
        theirs = best_time(lambda: [peer.loglike() for peer in peers], 5)
        return [n_trials, n_times, 1e3 * ours, 1e3 * theirs, theirs / ours]

    header = ["Trials", "Samples", "Ours (ms)", "statsmodels (ms)", "Ratio"]
    with threadpool_limits(1):
        print_table(header, (row(*size) for size in [(100, 500), (20, 500), (1, 5000)]))


def particles():
    """Run the same Rao-Blackwellised filter in both, each on one thread."""
    model, (data,), _, _ = problem(1, 500)
    arrays = (
        model.coefs,
        model.starts,
        model.inputs,
        model.white,
        model.first,
        model.process_noise,
    )
    script = Path(__file__).with_name("particles_peer.py")
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

    def row(path, count):
        def run():
            shocks = draw_shocks(len(data), count, 0, 0)
            return filter_series(*arrays, data.copy(), shocks, 4, SPREAD, MEMORY, 0, 0)

        command = [peer_python("particles", "0.4"), script, path, str(count)]
        theirs, own, loglik = map(
            float, subprocess.check_output(command, env=one_thread).split()
        )
        ours, steps = best_time(run, 8), count * len(data) / 1e6
        rates = steps / ours, steps / theirs, theirs / ours
        return [count, *rates, f"{own / theirs:.0%}", run()[0], loglik]

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.npz"
        transition, heads = matrices(model)
        law = {"spread": SPREAD, "memory": MEMORY}
        np.savez(
            path, transition=transition, heads=heads, data=data, **law, **vars(model)
        )
        header = ["Particles", "Ours (million steps/s)", "particles", "Ratio"]
        header += ["Its time in our NumPy step", "Our log-likelihood", "Theirs"]
        print_table(header, (row(path, count) for count in (128, 1024)))


def growth():
    """Give the time for four times the size, over the time for the size."""

    def smoother(**sizes):
        case = problem(**({"n_trials": 8, "n_times": 300} | sizes))
        return best_time(lambda: smooth_on_cpu(*case))

    def whole(n_trials=60, n_times=150, n_particles=128):
        info = scenes.vectorview(200.0)
        noise = scenes.helmet_noise(info, n_trials, -n_times / 600, n_times).pick(
            [0, 1, 2]
        )
        noisy = mb.simulation.add_responses(noise, random_state=0)[0]
        step = mb.BayesDenoiser(n_particles=n_particles, n_jobs=1)
        return best_time(lambda: step.fit_transform(noisy), 2)

    small = smoother(), whole()
    larger = {
        "Trials": ({"n_trials": 32}, {"n_trials": 240}),
        "Samples": ({"n_times": 1200}, {"n_times": 600}),
        "Particles": ({"n_particles": 512}, {"n_particles": 512}),
    }
    print_table(
        ["Four times the", "Particle smoother", "BayesDenoiser"],
        (
            [k, smoother(**a) / small[0], whole(**b) / small[1]]
            for k, (a, b) in larger.items()
        ),
    )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (trials, helmet, likelihood, particles, growth)}
    for name in sys.argv[1:] or parts:
        parts[name]()
