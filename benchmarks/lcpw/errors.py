"""How far LCPW and its peers miss simulated rhythms in real EEG.

Name parts to run only those: ``python -m benchmarks.lcpw.errors settings``.
"""

import functools
import sys

import mne
import numpy as np

import mne_bcgica as mb
from benchmarks.common import print_table
from mne_bcgica.lcpw import template as template_head
from mne_bcgica.lcpw.spaces import surface_ras
from tests.lcpw.heads import (
    CENTRAL,
    lcmv_fall,
    lcpw,
    motor_clusters,
    motor_scene,
    peak_errors,
    real_background,
    template,
)

SEEDS = range(10)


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


if __name__ == "__main__":
    parts = {part.__name__: part for part in (errors, settings, outside)}
    for name in sys.argv[1:] or parts:
        parts[name]()
