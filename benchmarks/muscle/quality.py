"""MuscleCleaner and NModeSVD against ICA, CCA, ASR, a low-pass filter and tensorly."""

import logging
import warnings
from functools import partial
from itertools import product

import mne
import numpy as np
import tensorly
from mne_denoise.asr import ASR
from mne_denoise.bss_cca import BSSCCA

import mne_bcgica as mb
from benchmarks.common import best_time, motor_eeg, print_table, read
from tests.muscle.scenes import (
    CLENCHES,
    add_noise_bursts,
    best_low_pass,
    clench_falls,
    real_clenches,
    score,
)

warnings.simplefilter("ignore")
logging.getLogger("mne_denoise").setLevel(logging.ERROR)
MODELS = {
    "motor units": lambda raw: mb.simulation.add_muscle(raw, random_state=7)[0],
    "noise": partial(add_noise_bursts, seed=7),
    "noise, full rank": partial(add_noise_bursts, seed=7, lowest=10, own=0.5),
    "noise, busy": partial(add_noise_bursts, seed=7, n_muscles=6, duty=0.25),
}


def best_ica(ica, noisy, truth):
    """Score ICA without the components that the truth shows to be mostly muscle."""
    sources, brain = (ica.get_sources(x).get_data() for x in (noisy, truth))
    ratios = (sources - brain).var(axis=1) / brain.var(axis=1)
    choices = {tuple(np.flatnonzero(ratios > least)) for least in (0.5, 1, 2, 4)}
    return max(score(ica.apply(noisy.copy(), exclude=list(c)), truth) for c in choices)


def best_cca(noisy, truth):
    steps = (
        BSSCCA(lag_samples=1, rho_threshold=rho, segment_len=seconds)
        for rho, seconds in product((0.2, 0.35, 0.5, 0.65, 0.8), (None, 10.0, 2.0))
    )
    return max(score(step.fit_transform(noisy), truth) for step in steps)


def best_asr(noisy, truth):
    steps = (ASR(cutoff=cutoff, verbose=False) for cutoff in (2, 3, 5, 10, 20, 40))
    return max(score(step.fit_transform(noisy), truth) for step in steps)


def timed(clean, noisy, repeats):
    results = []
    seconds = best_time(lambda: results.append(clean(noisy)), repeats)
    return results[0], seconds


def scenes(pair):
    noisy, truth = real_clenches()
    choices = {"": "eeg"} if not pair else {", strong": [2, 3], ", weak": [8, 9]}
    for kind, picks in choices.items():
        yield f"real clenches{kind}", *(x.copy().pick(picks) for x in (noisy, truth))
    truth = motor_eeg(11).pick(["C3", "C4"] if pair else "eeg").filter(1, None)
    for name, add in MODELS.items():
        yield name, add(truth), truth


def rows(pair):
    for name, noisy, truth in scenes(pair):
        ours, seconds = timed(mb.MuscleCleaner().fit_transform, noisy, 3)
        published = [
            mb.NModeSVD(keep=part).fit_transform(noisy)
            for part in ("residual", "low_rank")
        ]
        scores = [score(x, truth) for x in (noisy, *published)]
        scores += [best(noisy, truth) for best in (best_low_pass, best_cca, best_asr)]
        speed = []
        if not pair:
            ica, peer_seconds = timed(mne.preprocessing.ICA(rng=0).fit, noisy, 1)
            found = ica.find_bads_muscle(noisy)[0]
            scores += [score(ica.apply(noisy.copy(), exclude=found), truth)]
            scores += [best_ica(ica, noisy, truth)]
            speed = [f"{peer_seconds / seconds:.0f}"]
        row = [name, *(f"{x:.1f}" for x in (*scores, score(ours, truth)))]
        yield [*row, mb.metrics.correlation(ours, truth, (1, 70)), *speed]


def clench_row():
    raw = read(CLENCHES)
    cleaned = mb.MuscleCleaner().fit_transform(raw)
    falls, notes = clench_falls(raw, cleaned), cleaned.annotations
    sizes = (f"{x:.1f}" for x in (falls.min(), np.median(falls)))
    return [len(falls), *sizes, np.sum(notes.description == "BAD_muscle")]


def null_rows():
    recordings = {f"motor run {run}": motor_eeg(run) for run in (1, 3, 7, 11)}
    recordings["motor run 7, T7 and T8"] = motor_eeg(7).pick(["T7", "T8"])
    recordings["visual"] = read("visual/visual_raw.fif")
    for name, raw in recordings.items():
        step = mb.MuscleCleaner()
        cleaned = step.fit_transform(raw)
        share, bad = (
            step.bursts_.duration[step.bursts_.description == kind].sum() / raw.duration
            for kind in ("muscle", "BAD_muscle")
        )
        scores = (f"{score(cleaned, raw, band):.1f}" for band in ((8, 13), (1, 70)))
        yield [name, f"{share:.0%}", f"{bad:.1%}", *scores]


def tucker_rows():
    raw = mb.simulation.simulate_eeg(89, 2048, ["P3", "P4"], random_state=0)
    raw = mb.simulation.add_muscle(raw, random_state=0)[0]
    tensor = raw.get_data().reshape(2, 89, 2048).transpose(0, 2, 1).copy()
    step, peer_seconds = mb.NModeSVD(), None

    def ours(_):
        step.fit(raw)
        return step.core_, step.factors_

    tucker = partial(tensorly.decomposition.tucker, rank=(1, 10, 10))
    exact = tensorly.tucker_to_tensor(tucker(tensor, tol=1e-12, n_iter_max=500))
    for name, fit in {"tensorly `tucker`": tucker, "`NModeSVD.fit`": ours}.items():
        result, seconds = timed(fit, tensor, 5)
        model, peer_seconds = tensorly.tucker_to_tensor(result), peer_seconds or seconds
        error = np.linalg.norm(tensor - model) / np.linalg.norm(tensor)
        apart = np.linalg.norm(model - exact) / np.linalg.norm(exact)
        yield [
            name,
            f"{error:.8f}",
            f"{apart:.0e}",
            f"{seconds:.3f}",
            peer_seconds / seconds,
        ]


HEADER = ["Bursts", "As it is", "N-mode residual", "N-mode low rank", "Low-pass"]
HEADER += ["CCA", "ASR"]
OURS = ["MuscleCleaner", "Its correlation"]
print_table(["Clenches", "Least fall", "Median fall", "Marked bad"], [clench_row()])
print_table([*HEADER, "ICA, automatic", "ICA, best", *OURS, "Speed"], rows(False))
print_table([*HEADER, *OURS], rows(True))
print_table(["Recording", "Cleaned", "Marked bad", "8–13 Hz", "1–70 Hz"], null_rows())
print_table(
    ["Solver", "Relative error", "From the converged model", "Time (s)", "Speed"],
    tucker_rows(),
)
