"""How far LCPW and its peers miss simulated rhythms in real EEG.

Name parts to run only those: ``python -m benchmarks.lcpw.errors settings``.
"""

import functools
import sys

import mne
import numpy as np
from mne.beamformer import apply_dics_csd, apply_lcmv_cov, make_dics, make_lcmv
from mne.transforms import apply_trans, rotation

import mne_bcgica as mb
from benchmarks.common import print_table
from mne_bcgica.lcpw import template as template_head
from mne_bcgica.lcpw.spaces import make_estimate, surface_ras
from tests.lcpw.heads import (
    CENTRAL,
    lcpw,
    motor_clusters,
    motor_scene,
    other_head,
    peak_errors,
    real_background,
    template,
)

SEEDS = range(10)
PEER_REGS = (1e-4, 1e-3, 0.01, 0.05, 0.2, 1.0)


@functools.cache
def hand_sources():
    return np.union1d(*(cluster.sources for cluster in motor_clusters()[:2]))


def hand_forward(info, conductor=None, moved=0):
    """Model the hand areas alone, by default in the template head."""
    places = (surface_ras(template())[hand_sources()] + moved) / 1e3
    src = mne.setup_volume_source_space(pos={"rr": places, "nn": np.ones_like(places)})
    conductor = conductor or template_head._conductor()
    return mne.make_forward_solution(info, "fsaverage", src, conductor)


def with_hands(gain):
    """Give the template other lead fields for the hand areas."""
    forward = template().copy()
    columns = (3 * hand_sources()[:, None] + np.arange(3)).ravel()
    forward["sol"]["data"][:, columns] = gain
    return forward


@functools.cache
def heads():
    """Give the heads that make the data. The template always fits them."""
    info = real_background().copy().reorder_channels(template().ch_names).info
    rng, rough = np.random.default_rng(1), info.copy()
    for channel in rough["chs"]:
        turned = apply_trans(rotation(0, 0.03, 0.05), channel["loc"][:3])
        channel["loc"][:3] = turned + rng.normal(0, 0.004, 3)
    off_grid = rng.uniform(-3, 3, (len(hand_sources()), 3))
    gain = hand_forward(rough, moved=off_grid)["sol"]["data"]
    gain = (gain - gain.mean(axis=0)) * rng.normal(1, 0.05, (len(gain), 1))
    sphere = mne.make_sphere_model((0, 0.015, 0.045), 0.102)
    return {
        "other head": other_head(),
        "rough cap": with_hands(gain),
        "sphere": with_hands(hand_forward(info, sphere)["sol"]["data"]),
        "the template itself": template(),
    }


def misfit(forward):
    """Give the median share of a lead field that the template gets wrong."""
    units = []
    for model in (forward, template()):
        gain = model["sol"]["data"][np.argsort(model.ch_names)].reshape(64, -1, 3)
        gain = gain[:, hand_sources()] - gain[:, hand_sources()].mean(axis=0)
        units.append(gain / np.linalg.norm(gain, axis=0))
    return np.median(1 - (units[0] * units[1]).sum(axis=0) ** 2)


@functools.cache
def peer_forward():
    return hand_forward(real_background().info)


def relative_fall(before, during):
    values = np.zeros((template()["nsource"], 1))
    values[hand_sources()] = 1 - during.data / before.data
    return make_estimate(template(), values)


def lcmv_falls(epochs):
    """MNE's LCMV with common filters, at each reg: the relative fall of power."""
    epochs = epochs.copy().set_eeg_reference(projection=True)
    both, *windows = (
        mne.compute_covariance(epochs, tmin=start, tmax=stop)
        for start, stop in ((None, None), (None, 0), (0, None))
    )
    for reg in PEER_REGS:
        filters = make_lcmv(
            epochs.info, peer_forward(), both, reg, pick_ori="max-power"
        )
        yield relative_fall(*(apply_lcmv_cov(cov, filters) for cov in windows))


def dics_falls(epochs):
    """Do the same with MNE's DICS."""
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
    for reg in PEER_REGS:
        filters = make_dics(
            epochs.info, peer_forward(), common, reg, pick_ori="max-power", depth=None
        )
        yield relative_fall(*(apply_dics_csd(csd, filters)[0] for csd in spectra))


def error_row(methods, **scene):
    """Give each method's mean error; that of a peer is at its best reg for the row."""
    rises = np.broadcast_to(scene.get("change", -1), 2) > 0
    errors = [[] for _ in methods]
    for seed in SEEDS:
        epochs, sources = motor_scene(seed, **scene)
        for method, found in zip(methods, errors, strict=True):
            result = method(epochs)
            if isinstance(result, mb.LCPW):
                pairs = [(result.erd_, result.ers_)]
            else:
                pairs = [(fall, -fall) for fall in result]
            found.append(
                [peak_errors([p[int(i)] for i in rises], sources) for p in pairs]
            )
    means = [np.mean(found, axis=(0, 2)) for found in errors]
    return [
        f"{mean.min():.1f}"
        + (f" ({PEER_REGS[mean.argmin()]:g})" if len(mean) > 1 else "")
        for mean in means
    ]


def errors():
    methods = {
        "LCPW": lcpw,
        'LCPW, `normalize="paper"`': functools.partial(lcpw, normalize="paper"),
        "LCPW with no nulls": functools.partial(lcpw, alpha=0),
        "MNE LCMV (best `reg`)": lcmv_falls,
        "MNE DICS (best `reg`)": dics_falls,
    }
    scenes = {
        "two ERD, r = 0.5": {"correlation": 0.5},
        "two ERD, r = 0.95": {"correlation": 0.95},
        "two ERD, r = 0.999": {},
        "ERD and ERS, r = 0.999": {"change": [-0.75, 3]},
    }
    for name, head in list(heads().items())[1:]:
        scenes[f"two ERD, r = 0.999, {name}"] = {"forward": head}
    strong = {"correlation": 0.999, "amplitude": 1e-7, "forward": other_head()}
    print_table(
        ["mean peak error (mm)", *methods],
        (
            [name, *error_row(methods.values(), **strong | scene)]
            for name, scene in scenes.items()
        ),
    )
    print_table(
        ["head", "misfit"], ([n, f"{misfit(h):.1%}"] for n, h in heads().items())
    )


def settings():
    methods = {
        "defaults": {},
        '`normalize="paper"`': {"normalize": "paper"},
        "`alpha=0.999`": {"alpha": 0.999},
        "levelled, `reg=1e-5`": {"reg": 1e-5, "normalize": "level"},
        "levelled, `reg=0.05`": {"reg": 0.05, "normalize": "level"},
        '`picks="auto"`': {"picks": "auto"},
        "21 central electrodes": {"picks": CENTRAL},
        "all 11 clusters": {"n_clusters": 11},
        "all 11, paper": {"n_clusters": 11, "normalize": "paper"},
    }
    steps = [functools.partial(lcpw, **kwargs) for kwargs in methods.values()]
    scenes = [(moment, r) for moment in (50, 100) for r in (0.95, 0.999)]
    columns = [
        error_row(steps, amplitude=1e-9 * m, correlation=r, forward=other_head())
        for m, r in scenes
    ]
    print_table(
        ["mean peak error (mm)", *(f"{m} nAm, r = {r}" for m, r in scenes)],
        zip(methods, *columns, strict=True),
    )
    clean = real_background().copy().set_eeg_reference().get_data()[..., :480].var()
    added = [
        motor_scene(seed, amplitude=1e-7, forward=other_head())[0]
        .set_eeg_reference()
        .get_data()[..., :480]
        for seed in SEEDS
    ]
    print(f"\nAt 100 nAm the rhythms add {np.var(added) / clean - 1:.0%} to the power.")


def outside():
    """Scan outside the clusters, with and without a third rhythm to find there."""
    places, forward = surface_ras(template()), other_head()
    inside = places[np.concatenate([c.sources for c in motor_clusters()[:2]])]
    clear = np.linalg.norm(places[:, None] - inside, axis=-1).min(axis=1) > 20
    candidates = np.flatnonzero(clear & (places[:, 2] > 10))
    misses, found, alarms = [], [], []
    for seed in SEEDS:
        epochs, _ = motor_scene(seed, forward=forward, correlation=0.95, amplitude=1e-7)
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


def whole_brain():
    """Find one rhythm anywhere in the upper brain, with no clusters."""
    places = surface_ras(template())
    found = {"auto": [], "paper": []}
    for seed in SEEDS:
        source = np.random.default_rng(seed).choice(np.flatnonzero(places[:, 2] > 10))
        epochs, _ = mb.simulation.add_rhythms(
            real_background(), other_head(), [source], amplitude=1e-7, random_state=seed
        )
        for name, misses in found.items():
            peak = lcpw(epochs, 0, normalize=name).table_["erd_peak"][0]
            misses.append(np.linalg.norm(places[peak] - places[source]))
    print_table(
        ["`normalize`", "mean peak error (mm)"],
        ([name, f"{np.mean(misses):.1f}"] for name, misses in found.items()),
    )


def sensors():
    """Compare what ``apply`` keeps with the clusters' rhythms, beside a projection."""
    basis = template()["sol"]["data"].reshape(64, -1, 3)[:, hand_sources()]
    basis = (basis - basis.mean(axis=0)).reshape(64, -1)
    order = [template().ch_names.index(name) for name in real_background().ch_names]
    patterns = np.linalg.svd(basis[order], full_matrices=False)[0]
    rows = []
    for name, head in heads().items():
        scores = []
        for seed in SEEDS:
            epochs, _ = motor_scene(
                seed, forward=head, correlation=0.95, amplitude=1e-7
            )
            truth = epochs.get_data() - real_background().get_data()
            truth -= truth.mean(axis=1, keepdims=True)
            data = epochs.copy().set_eeg_reference().get_data()
            kept = epochs.apply(lcpw(epochs)).get_data()
            projected = [
                patterns[:, :n] @ patterns[:, :n].T @ data for n in (4, 6, 8, 12)
            ]
            left = [np.var(x - truth) for x in (data, kept, *projected)]
            scores.append(10 * np.log10(truth.var() / np.array(left)))
        before, ours, *peers = np.mean(scores, axis=0)
        rows.append([name, *(f"{x:.1f}" for x in (before, ours, max(peers)))])
    print_table(["SNR (dB)", "as recorded", "`apply`", "best projection"], rows)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (errors, settings, outside, whole_brain, sensors)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
