"""LCPW on real motor runs, its null control, and its speed.

Name parts to run only those: ``python -m benchmarks.lcpw.quality null speed``.
"""

import functools
import sys

import mne
import numpy as np
from scipy.stats import permutation_test

import mne_bcgica as mb
from benchmarks.common import best_time, motor_eeg, print_table
from mne_bcgica.lcpw.spaces import surface_ras
from tests.lcpw.heads import (
    CENTRAL,
    cut,
    lcpw,
    motor_clusters,
    motor_scene,
    real_background,
    template,
)

SIDES = ("right", "left")  # the order of the motor clusters


@functools.cache
def fists():
    trials = []
    for run in (3, 7, 11):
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
    print(f"\nLeft against right fist: {laterality()}")


def laterality():
    """Test if the fists differ in the side of the ERD, with filters from all trials."""
    step = lcpw(fists())
    filters = step.get_filters()[0][step.table_["erd_peak"]]
    power = (filters @ fists().get_data()) ** 2
    falls = np.log(power[..., :480].mean(axis=-1) / power[..., 480:].mean(axis=-1))
    lead, left = (
        10 / np.log(10) * (falls[:, 0] - falls[:, 1]),
        fists().events[:, 2] == 1,
    )
    test = permutation_test(
        (lead[left], lead[~left]), lambda a, b: a.mean() - b.mean(), random_state=0
    )
    return (
        f"the right side's lead in ERD is {test.statistic:.1f} dB larger for the left "
        f"fist, p = {test.pvalue:.3f}"
    )


def null():
    pieces = cut(motor_eeg(1), 1.5).get_data()
    rng = np.random.default_rng(0)
    cases = {
        "equal windows": {},
        "control a third as long": {"control": (-0.5, 0)},
    }
    rows = []
    for name, kwargs in cases.items():
        tables, contrasts = [], []
        for seed in range(300):
            data = np.concatenate(np.split(rng.permutation(pieces), 2), axis=-1)
            epochs = mne.EpochsArray(data, real_background().info, tmin=-1.5)
            windows = {"task": (0, None), "control": (None, 0)} | kwargs
            step = lcpw(epochs, random_state=seed, **windows)
            tables.append(step.table_[["erd_p", "ers_p"]])
            contrasts.append(step.contrasts_["p"])
        shares = (np.mean(np.array(p) < 0.05) for p in (tables, contrasts))
        rows.append([name, np.size(tables), *(f"{share:.1%}" for share in shares)])
    print_table(
        ["rest against rest", "p-values", "under 0.05", "side p under 0.05"], rows
    )


def speed():
    epochs = motor_scene(0)[0].set_eeg_reference(projection=True)
    forward = mb.template_forward(epochs.info, 5.85)
    covariance = mne.compute_covariance(epochs)

    def lcmv():
        filters = mne.beamformer.make_lcmv(epochs.info, forward, covariance)
        mne.beamformer.apply_lcmv_cov(covariance, filters)

    runs = {
        "`make_lcmv` and `apply_lcmv_cov`, given the covariance": lcmv,
        "`LCPW(forward).fit`": lambda: mb.LCPW(forward).fit(epochs),
        "`LCPW(forward, reg=0.001).fit`": lambda: mb.LCPW(forward, reg=1e-3).fit(
            epochs
        ),
    }
    times = np.min([[best_time(run, 1) for run in runs.values()] for _ in range(9)], 0)
    print_table(
        [f"{forward['nsource']} sources", "time (s)", "ratio"],
        zip(runs, times, times / times[0], strict=True),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (motor, null, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
