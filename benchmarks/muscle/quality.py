"""MuscleCleaner and NModeSVD against ICA, a low-pass filter and tensorly."""

import warnings
from functools import partial

import mne
import numpy as np
import tensorly

import mne_bcgica as mb
from benchmarks.common import best_time, motor_eeg, print_table, read
from tests.muscle.scenes import add_noise_bursts, best_low_pass, score

warnings.simplefilter("ignore")
MODELS = {
    "motor units": lambda raw: mb.simulation.add_muscle(raw, random_state=7)[0],
    "noise": partial(add_noise_bursts, seed=7),
    "noise, full rank": partial(add_noise_bursts, seed=7, lowest=10, own=0.5),
    "noise, busy": partial(add_noise_bursts, seed=7, n_muscles=6, duty=0.25),
}


def ica_cleaned(raw):
    ica = mne.preprocessing.ICA(rng=0).fit(raw)
    return ica.apply(raw.copy(), exclude=ica.find_bads_muscle(raw)[0])


def timed(clean, noisy, repeats):
    results = []
    seconds = best_time(lambda: results.append(clean(noisy)), repeats)
    return results[0], seconds


def rows(channels):
    truth = motor_eeg(11).pick(channels).filter(1, None)
    for name, add in MODELS.items():
        noisy = add(truth)
        ours, seconds = timed(mb.MuscleCleaner().fit_transform, noisy, 3)
        published = [
            mb.NModeSVD(keep=part).fit_transform(noisy)
            for part in ("residual", "low_rank")
        ]
        scores = [score(x, truth) for x in (noisy, *published)]
        scores += [best_low_pass(noisy, truth), score(ours, truth)]
        row = [name, *(f"{x:.1f}" for x in scores)]
        row.append(mb.metrics.correlation(ours, truth, (1, 70)))
        if len(truth.ch_names) > 2:
            peer, peer_seconds = timed(ica_cleaned, noisy, 1)
            row += [
                f"{score(peer, truth):.1f}",
                seconds,
                f"{peer_seconds / seconds:.0f}",
            ]
        yield row


def null_rows():
    recordings = {f"motor run {run}": motor_eeg(run) for run in (1, 3, 7, 11)}
    recordings["motor run 7, T7 and T8"] = motor_eeg(7).pick(["T7", "T8"])
    recordings["visual"] = read("visual/visual_raw.fif")
    for name, raw in recordings.items():
        step = mb.MuscleCleaner()
        cleaned = step.fit_transform(raw)
        share = step.bursts_.duration.sum() / raw.times[-1]
        scores = (f"{score(cleaned, raw, band):.1f}" for band in ((8, 13), (1, 70)))
        yield [name, f"{share:.0%}", *(scores if share else ["unchanged"] * 2)]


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


HEADER = ["Bursts", "As it is", "N-mode residual", "N-mode low rank", "Best low-pass"]
HEADER += ["MuscleCleaner", "Its correlation"]
print_table([*HEADER, "ICA", "Time (s)", "Speed over ICA"], rows("eeg"))
print_table(HEADER, rows(["C3", "C4"]))
print_table(["Recording", "Annotated", "8–13 Hz", "1–70 Hz"], null_rows())
print_table(
    ["Solver", "Relative error", "From the converged model", "Time (s)", "Speed"],
    tucker_rows(),
)
