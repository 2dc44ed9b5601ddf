"""The pulse cleaners against each other and MNE: SNR, the brain, and speed.

Every recording is real EEG with a modelled pulse artifact. BCGCleaner finds its own
beats with no ECG. The others get the true beats, and the setting that scores best.
Name parts (checks, speed, table) to run only those.
"""

import sys
import tempfile
from functools import partial

import mne
import numpy as np

import mne_bcgica as mb
from benchmarks.common import best_time, data_path, have_scenes, print_table, read
from benchmarks.pulse.common import best_mne_ica, best_obs, obs
from mne_bcgica.metrics import correlation, snr
from mne_bcgica.pulse.model.separation import ALGORITHMS
from tests.pulse.scenes import (
    NINE,
    add_wavelets,
    brain_kept,
    constant_delay,
    hit_rate,
    real_beats,
    real_eeg,
    scene,
)


def cases():
    def part(case, names, seconds=None):
        raw, truth = (inst.copy().pick(names).crop(0, seconds) for inst in case[:2])
        return raw, truth, case[2][case[2] < raw.times[-1]]

    def modelled(truth, beats, seed, **settings):
        return (
            mb.simulation.add_pulse(truth, beats, random_state=seed, **settings),
            truth,
            beats,
        )

    half = real_eeg(11, step=2)
    steady, swinging = real_beats(32, 124), real_beats(35, 124)
    whole = modelled(real_eeg(8), steady, 101)
    visual = read("visual/visual_raw.fif").pick("eeg")
    fast = mb.simulation.simulate_beats(124, 120, random_state=0)
    ectopic = mb.simulation.simulate_beats(124, 48, 0.15, 0.06, random_state=0)
    yield "wavelets, motor task", add_wavelets(half, swinging, 109), half, swinging
    beats = real_beats(36, 238)
    yield "wavelets, visual task", add_wavelets(visual, beats, 110), visual, beats
    yield "resting heart", *whole
    yield "sinus arrhythmia", *modelled(half, swinging, 102)
    yield "visual task", *modelled(visual, beats, 103)
    yield "120 beats a minute", *modelled(half, fast, 104)
    yield "48 a minute, ectopic beats", *modelled(half, ectopic, 105)
    yield (
        "drift and a head movement",
        *modelled(half, steady, 106, drift=0.3, movements=[50]),
    )
    yield "weak (3 dB)", *modelled(half, steady, 107, ratio_db=3)
    yield (
        "strong (20 dB), variable",
        *modelled(half, steady, 108, ratio_db=20, variability=1.5),
    )
    yield "resting heart, one minute", *part(whole, NINE, 60)
    yield "resting heart, O1", *part(whole, ["O1"])
    if have_scenes():
        yield "stored scene", *(stored := scene())
        yield "stored scene, one minute", *part(stored, NINE, 60)
        yield "stored scene, C3", *part(stored, ["C3"])


def best_ica(raw, truth, beats):
    scores = []
    for algorithm in ALGORITHMS:
        step = mb.BCGICA(algorithm, "highpass_notch", beats=beats).fit(raw)
        scores.append(snr(step.transform(raw), truth))
        for post in ("highpass", "remove"):
            scores.append(snr(step.set_params(post=post).transform(raw), truth))
    return max(scores)


def quality():
    for name, raw, truth, beats in cases():
        ours = mb.BCGCleaner().fit_transform(raw)
        scores = (
            snr(raw, truth),
            best_obs(raw, truth, beats),
            best_mne_ica(raw, truth) if len(raw.ch_names) > 1 else None,
            snr(mb.AverageSubtraction(beats).fit_transform(raw), truth),
            best_ica(raw, truth, beats),
            snr(ours, truth),
        )
        yield (
            name,
            len(raw.ch_names),
            *("" if s is None else f"{s:.1f}" for s in scores),
            correlation(ours, truth),
        )


def real_r_peaks():
    raw = read("scanner/ecg-during-epi_raw.fif").apply(mb.GradientCleaner())
    listed = np.loadtxt(data_path("scanner/r-peaks_ecg-during-epi.txt"))
    return hit_rate(mb.find_heartbeats(raw), listed, 0.03)


def whole_command():
    truth = read("scenes/scan-truth_raw.fif.gz")
    with tempfile.TemporaryDirectory() as folder:
        outcome = mb.workflow.clean_file(
            data_path("scenes/scan.vhdr"), f"{folder}/a_raw.fif"
        )
        out = mne.io.read_raw(outcome.output, preload=True)
    return snr(out, truth), correlation(out, truth)


def stored_checks():
    raw, truth, beats = scene()
    found = mb.find_heartbeats(raw)
    ica = mb.BCGICA().fit_transform(raw)
    hits = hit_rate(found, beats, 0.05, constant_delay(found, beats))
    yield "beats within 50 ms (%)", 100 * hits
    names = "clean on the scan (dB)", "its correlation"
    yield from zip(names, whole_command(), strict=True)
    yield "BCGICA() gain (dB)", snr(ica, truth) - snr(raw, truth)
    yield "BCGICA() correlation", correlation(ica, truth)


def checks():
    rows = [("real ECG: R peaks within 30 ms (%)", 100 * real_r_peaks())]
    print_table(
        ["measure", "value"], rows + list(stored_checks() if have_scenes() else [])
    )
    print_table(
        ["the brain", "value"], [(k, f"{v:.3f}") for k, v in brain_kept().items()]
    )


def speed():
    eeg, beats = real_eeg(8), real_beats(32, 124)
    add = partial(mb.simulation.add_pulse, eeg, beats, random_state=0)
    still, restless = add(), add(nods=[20, 60, 100], vibration_db=13)
    cases = [("still", still, beats, 1), ("still", still, beats, 10)]
    cases += [("three nods and vibration", restless, beats, 1)]
    if have_scenes():
        cases += [("stored scene", *scene()[::2], 1)]
    rows = []
    for name, raw, beats, copies in cases:
        long = mne.io.RawArray(np.tile(raw.get_data(), copies), raw.info)
        times = np.concatenate([beats + i * raw.duration for i in range(copies)])
        ours = best_time(partial(mb.BCGCleaner().fit_transform, long))
        theirs = best_time(partial(obs, long, times, 1), 3 if copies == 1 else 1)
        rows.append((name, round(long.duration), theirs, ours, theirs / ours))
    print_table(["head", "seconds", "OBS (s)", "BCGCleaner (s)", "ratio"], rows)


def table():
    header = ["case", "channels", "as it is", "OBS", "MNE's ICA", "average"]
    print_table([*header, "best BCGICA", "BCGCleaner", "its correlation"], quality())


if __name__ == "__main__":
    for part in (checks, speed, table):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
