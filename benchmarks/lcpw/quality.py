"""LCPW on real motor runs, its p-values, and its speed.

Name parts to run only those: ``python -m benchmarks.lcpw.quality null speed``.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time

import mne
import numpy as np
from scipy.stats import ttest_ind

import mne_bcgica as mb
from benchmarks.common import motor_eeg, print_table
from mne_bcgica.lcpw.spaces import surface_ras
from tests.lcpw.heads import (
    CENTRAL,
    cut,
    helmet,
    helmet_scene,
    lcpw,
    motor_clusters,
    motor_scene,
    other_head,
    real_background,
    template,
)

SIDES = ("right", "left")  # the order of the motor clusters


@functools.cache
def fists(runs=(3, 7, 11)):
    trials = []
    for run in runs:
        raw = motor_eeg(run).filter(8, 13)
        events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})
        names = {"left": 1, "right": 2}
        trials.append(mne.Epochs(raw.set_annotations(None), events, names, -3, 3, None))
    return mne.concatenate_epochs(trials)


def verdict(step, kind):
    """Name the side with the higher peak, with its p-value and that of its lead."""
    row = step.table_.loc[step.table_[f"{kind}_power"].idxmax()]
    place = ", ".join(f"{row[f'{kind}_{axis}']:.0f}" for axis in "xyz")
    lead = step.contrasts_.query("kind == @kind")["p"]
    return [
        f"{'right' if row[f'{kind}_x'] > 0 else 'left'} ({place})",
        f"{row[f'{kind}_p']:.3f}",
        f"{row[f'{kind}_peak_p']:.3f}",
        f"{lead.iloc[0]:.3f}" if len(lead) else "",
    ]


def motor():
    hands, upper = motor_clusters()[:2], [surface_ras(template())[:, 2] > 0]
    analyses = {
        "I": {"clusters": hands, "picks": CENTRAL},
        "II": {"clusters": hands},
        "III": {"clusters": upper, "picks": CENTRAL},
        "IV": {"clusters": hands, "picks": CENTRAL, "alpha": 0},
        "defaults": {"clusters": hands, "normalize": "auto"},
    }
    rows = []
    for name, kwargs in analyses.items():
        for fist in ("left", "right"):
            step = mb.LCPW(template(), **{"normalize": "paper"} | kwargs)
            step.fit(fists()[fist])
            cells = [*verdict(step, "erd"), *verdict(step, "ers")]
            rows.append([name, f"{fist} ({len(fists()[fist])})", *cells])
    header = ["analysis", "fist (trials)", "ERD peak", "p", "p peak", "p side"]
    print_table([*header, "ERS peak", "p", "p peak", "p side"], rows)

    rows = []
    for fist in ("left", "right"):
        tops = [
            lcpw(fists()[fist], reg=reg, picks=picks, normalize=normalize).contrasts_
            for reg in (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
            for picks in (None, CENTRAL)
            for normalize in ("paper", "level")
        ]
        right = np.array([top["stronger"][0] == hands[0].name for top in tops])
        sure = np.array([top["p"][0] <= 0.05 for top in tops])
        counts = [f"{side.sum()} ({(side & sure).sum()})" for side in (right, ~right)]
        rows.append([fist, *counts])
    print_table(["fist", *(f"ERD stronger {s} (p ≤ 0.05)" for s in SIDES)], rows)


def compare():
    """Compare the real left and right fists, beside LCMV at the same two sources."""
    rows = []
    for name, runs in {"moved": (3, 7, 11), "imagined": (4, 8, 12)}.items():
        epochs = fists(runs)
        step = lcpw(epochs)
        table = step.compare(epochs["left"], epochs["right"])
        peer = lcmv_t(epochs, table["source"][:2].to_numpy(int))
        places = ["right hand area", "left hand area", "right less left"]
        for place, row, t in zip(places, table.itertuples(), peer, strict=True):
            cells = row.change_a, row.change_b, row.t
            p = f"{row.p:.3f}", f"{row.p_corrected:.3f}"
            rows.append([name, f"{step.reg_:.2g}", place, *cells, *p, t])
    header = ["fists", "`reg_`", "row", "left fist (dB)", "right fist (dB)", "t", "p"]
    print_table([*header, "p corrected", "LCMV's t"], rows)


def lcmv_t(epochs, sources):
    epochs = epochs.copy().set_eeg_reference(projection=True)
    filters = mne.beamformer.make_lcmv(
        epochs.info, template(), mne.compute_covariance(epochs), pick_ori="max-power"
    )
    trials = mne.beamformer.apply_lcmv_epochs(epochs, filters, return_generator=True)
    power = np.array([trial.data[sources] for trial in trials]) ** 2
    change = np.log(power[..., 480:].mean(axis=-1) / power[..., :480].mean(axis=-1))
    change = np.column_stack([change, change[:, 0] - change[:, 1]])
    left = epochs.events[:, 2] == 1
    return ttest_ind(change[left], change[~left], equal_var=False).statistic


def strength():
    """Give the largest p-value of five scenes, as their source grows."""

    def meg(size, seed, shift=0.0):
        epochs = helmet_scene(size, seed, shift)[0]
        return mb.LCPW(helmet()[1], None, (0, None), (None, 0)).fit(epochs)

    def eeg(size, seed):
        scene = motor_scene(seed, forward=other_head(), amplitude=1e-7 * size)
        return lcpw(scene[0])

    sizes = (0.3, 0.5, 1, 2, 4, 10, 30)
    cases = {
        "MEG, on the grid": meg,
        "MEG, 9 mm off the grid": functools.partial(meg, shift=0.005),
        "EEG clusters, other head": eeg,
    }
    rows = []
    for name, fit in cases.items():
        tables = [[fit(size, seed).table_ for seed in range(5)] for size in sizes]
        for column in ("erd_p", "erd_peak_p"):
            worst = (max(table[column].max() for table in part) for part in tables)
            rows.append([name, f"`{column}`", *(f"{p:.3f}" for p in worst)])
    print_table(["strength", "", *map(str, sizes)], rows)


def null():
    pieces = cut(motor_eeg(1), 1.5).get_data()
    rng = np.random.default_rng(0)
    cases = {
        "equal windows": {},
        "control a third as long": {"control": (-0.5, 0)},
        "whole brain": {"n_clusters": 0},
    }
    rows = []
    for name, kwargs in cases.items():
        found = []
        for seed in range(300):
            data = np.concatenate(np.split(rng.permutation(pieces), 2), axis=-1)
            epochs = mne.EpochsArray(data, real_background().info, tmin=-1.5)
            windows = {"task": (0, None), "control": (None, 0)} | kwargs
            step = lcpw(epochs, random_state=seed, **windows)
            table = step.table_
            found.append(
                [
                    np.mean(table[["erd_p", "ers_p"]].to_numpy() < 0.05),
                    np.mean(table[["erd_p_corrected", "ers_p_corrected"]].min() < 0.05),
                    (step.contrasts_["p"] < 0.05).mean(),
                ]
            )
        rows.append([name, *(f"{x:.1%}" if x == x else "" for x in np.mean(found, 0))])
    print_table(["under 0.05", "`p`", "any `p_corrected`", "`contrasts_.p`"], rows)


def null_compare():
    """Split real fist trials at random, so that both sets have the same strong ERD."""
    epochs, rng = fists(), np.random.default_rng(0)
    step, rows = lcpw(epochs), []
    for count in (22, 8):
        found = []
        for seed in range(300):
            order = rng.permutation(len(epochs))
            sets = epochs[np.sort(order[:count])], epochs[np.sort(order[count:])]
            table = step.set_params(random_state=seed).compare(*sets)
            low = table[["p", "p_corrected"]].to_numpy() < 0.05
            found.append([low[:2, 0].mean(), low[2, 0], low[:, 1].any()])
        shares = (f"{share:.1%}" for share in np.mean(found, axis=0))
        rows.append([f"{count} against {len(epochs) - count}", *shares])
    print_table(["under 0.05", "a cluster", "the pair", "any `p_corrected`"], rows)


def cpu_time(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def speed():
    eeg = motor_scene(0)[0].set_eeg_reference(projection=True)
    cases = {
        "EEG": (eeg, mb.template_forward(eeg.info, 5.85), {}),
        "MEG": (helmet_scene(1)[0], helmet()[1], {"reduce_rank": True}),
    }
    rows = []
    for name, (epochs, forward, settings) in cases.items():
        covariance = mne.compute_covariance(epochs)
        step = mb.LCPW(forward, None, (0, None), (None, 0))

        def lcmv(data=(epochs.info, forward, covariance), settings=settings):
            filters = mne.beamformer.make_lcmv(*data, **settings)
            mne.beamformer.apply_lcmv_cov(data[2], filters)

        runs = lcmv, functools.partial(step.fit, epochs)
        theirs, ours = np.min([[cpu_time(run) for run in runs] for _ in range(9)], 0)
        size = forward["nchan"], forward["nsource"], len(epochs)
        rows.append([name, *size, theirs, ours, ours / theirs])
    header = ["", "channels", "sources", "trials", "LCMV (s)", "LCPW (s)", "ratio"]
    print_table(header, rows)


def template_time():
    """Time ``template_forward`` in fresh processes that share an empty cache."""
    program = (
        "import sys, time, mne; from mne_bcgica import template_forward\n"
        "info = mne.create_info(sys.argv[1:], 160, 'eeg')\n"
        "start = time.process_time(); template_forward(info, verbose='error')\n"
        "print(time.process_time() - start)"
    )
    names = template().ch_names
    calls = {"the first ever": names, "another cap": names[1:], "the same cap": names}
    with tempfile.TemporaryDirectory() as folder:
        settings = {"env": os.environ | {"MNE_BCGICA_CACHE": folder}, "text": True}
        times = [
            float(
                subprocess.check_output([sys.executable, "-c", program, *n], **settings)
            )
            for n in calls.values()
        ]
    print_table(
        ["call", "time (s)", "ratio"],
        zip(calls, times, np.divide(times, times[0]), strict=True),
    )


if __name__ == "__main__":
    every = motor, compare, strength, null, null_compare, speed, template_time
    parts = {part.__name__: part for part in every}
    for name in sys.argv[1:] or parts:
        parts[name]()
