"""TDSEP: the phantom, the paper's Table 2, real recordings, and the solver's speed."""

import warnings

import mne
import numpy as np
from mne_denoise.zapline import ZapLine
from pyriemann.geometry.ajd import rjd

import mne_bcgica as mb
from benchmarks.common import best_time, motor_eeg, print_table, read
from mne_bcgica.numerics.jointdiag import joint_diagonalize
from mne_bcgica.numerics.sobi import lagged_covariances
from mne_bcgica.numerics.whitening import fit_sphering
from tests.tdsep import measures

warnings.simplefilter("ignore")
SPHERE = mne.make_sphere_model((0, 0, 0), None)
SENSORS = read("meg/neuromag122_raw.fif").info
PUBLISHED = {  # averages: goodness of fit (%), distance from the fit to all 64 (mm)
    1: (94.58, 3.89),
    2: (96.51, 1.73),
    4: (98.00, 1.26),
    8: (98.84, 0.73),
    16: (99.06, 0.44),
    32: (99.12, 0.10),
    64: (99.24, 0.0),
}
RECORDINGS = {
    "visual/visual_raw.fif": 60,
    "motor/S001R01.edf": 60,
    "motor/S001R03.edf": 60,
    "meg/empty-room_raw.fif": 60,
    "meg/neuromag122_raw.fif": 50,
    "meg/vectorview-90hz_raw.fif": 60,
    "meg/three-channel_raw.fif": 50,
}


def best_component(ica, epochs, truth):
    sources = ica.get_sources(epochs).get_data()[0]
    correlations = np.abs(np.corrcoef(truth.amplitude, sources)[0, 1:])
    return int(correlations.argmax()), correlations.max()


def millimetres(dipole, other):
    return 1000 * np.linalg.norm(dipole.pos[0] - other.pos[0])


def phantom_row(duration, seeds=8):
    results = []
    for seed in range(seeds):
        epochs, truth = mb.simulation.simulate_phantom(
            SENSORS, duration=duration, random_state=seed
        )
        step = mb.TDSEP().fit(epochs)
        best, ours = best_component(step.ica_, epochs, truth)
        peers = [
            mne.preprocessing.ICA(count, rng=seed, max_iter=200).fit(epochs)
            for count in (step.n_components_, 20)
        ]
        plain = mne.make_ad_hoc_cov(epochs.info)
        results.append(
            [ours]
            + [best_component(ica, epochs, truth)[1] for ica in peers]
            + [
                millimetres(step.fit_dipoles(best, SPHERE, cov=c), truth)
                for c in (None, plain)
            ]
        )
    columns = np.transpose(results)
    return (
        [f"{duration} s"]
        + [f"{np.median(x):.4f} ({x.min():.4f})" for x in columns[:3]]
        + [f"{np.median(x):.1f} ({x.max():.1f})" for x in columns[3:]]
    )


def table_2():
    """Separate each trial alone, project back, average, and fit at the first peak."""
    epochs, truth = mb.simulation.simulate_phantom(SENSORS, 64, random_state=0)
    projections, rests = [], []
    for index in range(len(epochs)):
        trial = epochs[index]
        step = mb.TDSEP().fit(trial)
        best, _ = best_component(step.ica_, trial, truth)
        projections.append(step.back_project(trial, best).get_data()[0])
        rests.append(np.cov(trial.get_data()[0] - projections[-1]))
    peak = truth.amplitude.argmax()

    def fit(count, weighted):
        field = np.mean(projections[:count], axis=0)[:, [peak]]
        cov = mne.make_ad_hoc_cov(epochs.info)
        if weighted:
            rest = np.mean(rests[:count], axis=0)
            rest += np.median(np.linalg.eigvalsh(rest)) * np.eye(len(rest))
            cov = mne.Covariance(rest, epochs.ch_names, [], [], 1)
        return mne.fit_dipole(mne.EvokedArray(field, epochs.info), cov, SPHERE)[0]

    fits = [{n: fit(n, weighted) for n in PUBLISHED} for weighted in (False, True)]
    for count, published in PUBLISHED.items():
        row = [count, *published]
        for by_count in fits:
            one = by_count[count]
            row += [one.gof[0], millimetres(one, by_count[64]), millimetres(one, truth)]
        yield row


def peers_on_line(raw, ch_type, line):
    """Give the line's change by a notch filter and by ZapLine, in dB."""
    sfreq, data = raw.info["sfreq"], raw.get_data()
    if line >= sfreq / 2:
        return [np.nan] * 2
    notched = raw.copy().notch_filter(line, notch_widths=1, method="iir", picks="all")
    zapline = ZapLine(sfreq, line, nfft=min(1024, raw.n_times), verbose="error")
    zapped = mne.io.RawArray(zapline.fit_transform(data / data.std()), raw.info)
    zapped.rescale(data.std())
    outs = notched, zapped
    return [measures.line_and_alpha(raw, out, ch_type, line)[1] for out in outs]


def real_rows():
    for name, line in RECORDINGS.items():
        raw = read(name, **({"allow_maxshield": "yes"} if "empty" in name else {}))
        step = mb.TDSEP()
        cleaned = step.fit_transform(raw)
        for ch_type in step.strengths_:
            figures = [*measures.line_and_alpha(raw, cleaned, ch_type, line)]
            figures += peers_on_line(raw.copy().pick(ch_type), ch_type, line)
            count = raw.get_channel_types().count(ch_type)
            cells = ("none" if np.isnan(x) else f"{x:.1f}" for x in figures)
            yield [name, f"{count} {ch_type}", step.n_components_, *cells]


def resting_rows():
    """Find alpha and the eyes with no filter or average, as the paper does."""
    for name in ("visual", "sleep"):
        raw, eog = measures.resting(name)
        sfreq, step = raw.info["sfreq"], mb.TDSEP().fit(raw)
        peer = mne.preprocessing.ICA(rng=0).fit(raw.copy().filter(1, None))
        ours, theirs = (x.get_sources(raw).get_data() for x in (step.ica_, peer))
        for kind, alpha, eyes in (
            ("channel", raw.get_data(), raw.get_data()),
            ("FastICA", theirs, theirs),
            ("TDSEP", ours[step.labels_["alpha"]], ours[step.labels_["ocular"]]),
        ):
            row = [name, kind, measures.alpha_share(alpha, sfreq)]
            fall = f"{measures.alpha_blocking(alpha, sfreq):.1f}"
            row.append(fall if name == "sleep" else "")
            yield [*row, measures.follows_eyes(eyes, sfreq, eog) if len(eyes) else ""]


def solver_rows():
    data = motor_eeg(3).get_data()
    matrices = lagged_covariances([fit_sphering(data).apply(data)], range(1, 51))
    joint_diagonalize(matrices[:, :2, :2])  # compiles
    solvers = {
        "pyRiemann `rjd`": (lambda: rjd(matrices)[0].T, 1),
        "ours": (lambda: joint_diagonalize(matrices), 3),
    }
    times = []
    for name, (solve, repeats) in solvers.items():
        found = []
        times.append(best_time(lambda s=solve, f=found: f.append(s()), repeats))
        off = found[0] @ matrices @ found[0].T * (1 - np.eye(64))
        yield [name, f"{np.sum(off**2):.8f}", times[-1], f"{times[0] / times[-1]:.0f}"]


if __name__ == "__main__":
    print_table(
        [
            "Trial",
            "TDSEP",
            "FastICA, as many components",
            "FastICA, 20",
            "Dipole error (mm)",
            "The same, sensors weighted alike",
        ],
        (phantom_row(duration) for duration in (1, 2, 10)),
    )
    print_table(
        ["Averages", "Published fit (%)", "Published E (mm)"]
        + [
            f"{kind} {what}"
            for kind in ("Plain", "Weighted")
            for what in ("fit (%)", "E (mm)", "error (mm)")
        ],
        table_2(),
    )
    print_table(
        [
            "Recording",
            "Sensors",
            "Components",
            "Line height (dB)",
            "Line change (dB)",
            "Alpha change (dB)",
            "Notch: line",
            "ZapLine: line",
        ],
        real_rows(),
    )
    print_table(
        ["Recording", "Best", "Alpha's share", "Alpha's fall (dB)", "Follows the EOG"],
        resting_rows(),
    )
    print_table(
        ["Solver", "Off-diagonal sum of squares", "Time (s)", "Speed"], solver_rows()
    )
