"""LCPW: peak errors against its peers, real motor runs, the null control and speed.

Name parts to run only those: ``python benchmarks/lcpw.py errors speed``.
"""

import functools
import sys

import mne
import numpy as np
from common import best_time, motor_eeg, print_table
from heads import (
    cut,
    lcmv_fall,
    motor_clusters,
    motor_scene,
    peak_errors,
    real_background,
    template,
)
from scipy.stats import permutation_test

import mne_bcgica as mb
from mne_bcgica.source import template as template_head
from mne_bcgica.source.spaces import surface_ras

SEEDS = range(10)
SIDES = ("right", "left")  # the order of the motor clusters
CENTRAL = [
    f"{row}{column}" for row in ("FC", "C", "CP") for column in (*"531z246",)
]  # the electrodes over the motor strip, in place of the authors' choice


def lcpw(epochs, n_clusters=2, **settings):
    clusters = motor_clusters()[:n_clusters] if n_clusters else None
    return mb.LCPW(template(), clusters, **settings).fit(epochs)


def dics_fall(epochs):
    """MNE's DICS with common filters: the relative fall of power in the task."""
    epochs = epochs.copy().set_eeg_reference(projection=True)
    spectra = []
    for window in np.split(epochs.get_data(), 2, axis=-1):
        csd = mne.time_frequency.csd_array_fourier(
            window, 160, fmin=8, fmax=13, ch_names=epochs.ch_names
        )
        spectra.append(csd.mean())
    both = spectra[0].get_data() + spectra[1].get_data()
    common = mne.time_frequency.CrossSpectralDensity(
        both[np.triu_indices(len(both))], epochs.ch_names, [10.5], spectra[0].n_fft
    )
    filters = mne.beamformer.make_dics(
        epochs.info, template(), common, pick_ori="max-power", depth=None
    )
    before, during = (mne.beamformer.apply_dics_csd(s, filters)[0] for s in spectra)
    return (before - during) / before


@functools.cache
def other_head():
    """Make the skull conduct 2.5 times as well, and move electrodes about 5 mm."""
    info = real_background().info.copy()
    rng = np.random.default_rng(0)
    for channel in info["chs"]:
        channel["loc"][:3] += rng.normal([0, 0.003, 0], 0.002)
    conductor = template_head._conductor(sigmas=(0.3, 0.015, 0.3))
    return mne.make_forward_solution(
        info, "fsaverage", template_head._grid(6), conductor
    )


def error_row(methods, **scene):
    rises = np.broadcast_to(scene.get("change", -1), 2) > 0
    errors = []
    for seed in SEEDS:
        epochs, sources = motor_scene(seed, **scene)
        results = [method(epochs) for method in methods]
        pairs = [(r.erd_, r.ers_) if hasattr(r, "erd_") else (r, -r) for r in results]
        errors.append([peak_errors([p[int(i)] for i in rises], sources) for p in pairs])
    return [f"{error:.1f}" for error in np.mean(errors, axis=(0, 2))]


def errors():
    methods = {
        "LCPW": lcpw,
        'LCPW, `normalize="paper"`': functools.partial(lcpw, normalize="paper"),
        "plain prewhitening": functools.partial(lcpw, n_clusters=0),
        "MNE LCMV": lambda epochs: lcmv_fall(epochs, template()),
        "MNE DICS": dics_fall,
    }
    scenes = {
        "two ERD, r = 0.5": {"correlation": 0.5},
        "two ERD, r = 0.95": {"correlation": 0.95},
        "two ERD, r = 0.999": {},
        "ERD and ERS, r = 0.999": {"change": [-0.75, 3]},
        "two ERD, r = 0.999, other head": {"forward": other_head()},
    }
    strong = {"correlation": 0.999, "amplitude": 1e-7}
    print_table(
        ["mean peak error (mm)", *methods],
        (
            [name, *error_row(methods.values(), **strong | scene)]
            for name, scene in scenes.items()
        ),
    )


def settings():
    methods = {
        "defaults": {},
        '`normalize="paper"`': {"normalize": "paper"},
        "`alpha=0.999`": {"alpha": 0.999},
        "paper, `reg=0.05`": {"reg": 0.05},
        '`picks="auto"`': {"picks": "auto"},
        "21 central electrodes": {"picks": CENTRAL},
        "all 11 clusters": {"n_clusters": 11},
        "all 11, paper": {"n_clusters": 11, "normalize": "paper"},
    }
    steps = [functools.partial(lcpw, **kwargs) for kwargs in methods.values()]
    scenes = [(moment, r) for moment in (50, 100) for r in (0.95, 0.999)]
    columns = [error_row(steps, amplitude=1e-9 * m, correlation=r) for m, r in scenes]
    print_table(
        ["mean peak error (mm)", *(f"{m} nAm, r = {r}" for m, r in scenes)],
        zip(methods, *columns, strict=True),
    )
    clean = real_background().copy().set_eeg_reference().get_data()[..., :480].var()
    added = [
        motor_scene(seed, amplitude=1e-7)[0].set_eeg_reference().get_data()[..., :480]
        for seed in SEEDS
    ]
    print(f"\nAt 100 nAm the rhythms add {np.var(added) / clean - 1:.0%} to the power.")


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
        "two clusters": {},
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


def outside():
    """Scan outside the clusters, with and without a third rhythm to find there."""
    places, forward = surface_ras(template()), template()
    inside = places[np.concatenate([c.sources for c in motor_clusters()[:2]])]
    clear = np.linalg.norm(places[:, None] - inside, axis=-1).min(axis=1) > 20
    candidates = np.flatnonzero(clear & (places[:, 2] > 10))
    misses, found, alarms = [], [], []
    for seed in SEEDS:
        epochs, _ = motor_scene(seed, correlation=0.95, amplitude=1e-7)
        alarms.append(lcpw(epochs, outside=True).table_.iloc[-1]["erd_peak_p"] < 0.05)
        third = np.random.default_rng(seed).choice(candidates)
        epochs, _ = mb.simulation.add_rhythms(
            epochs, forward, [third], amplitude=1e-7, random_state=100 + seed
        )
        row = lcpw(epochs, outside=True).table_.iloc[-1]
        misses.append(np.linalg.norm(places[row["erd_peak"]] - places[third]))
        found.append(row["erd_peak_p"] < 0.05)
    header = [
        "scenes",
        "within 10 mm",
        "p peak < 0.05",
        "the same with no third rhythm",
    ]
    counts = [np.sum(np.array(misses) <= 10), np.sum(found), np.sum(alarms)]
    print_table(header, [[len(SEEDS), *counts]])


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
    parts = {
        part.__name__: part for part in (errors, settings, outside, motor, null, speed)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
