"""The round trip from EEG to fMRI and back, and the clock on a real scan.

Name parts to run only those: ``python -m benchmarks.fmri.quality blocks``.
"""

import sys

import mne
import numpy as np
from nilearn.glm.first_level import compute_regressor
from scipy.stats import norm

import mne_bcgica as mb
from benchmarks.common import print_table, read
from tests.fmri import scans

N_STUDIES, N_NULL_IMAGES = 5, 12


def blocks():
    print_table(
        ["block (s)", "r with nilearn's regressor"],
        ([n, f"{scans.block_agreement(n):.4f}"] for n in (4, 10, 20, 40)),
    )


def real_scan():
    """Count the volumes of a real scan, whose markers start two volumes late."""
    raw = read("scanner/ecg-during-epi_raw.fif")
    gradient = mb.GradientCleaner().fit(raw)
    marked = mne.events_from_annotations(raw, regexp=".*TREV")[0]
    events = marked[5:-5:10] + np.array([round(0.7 * raw.info["sfreq"]), 0, 0])
    expected = (events[:, 0] - marked[0, 0]) / raw.info["sfreq"]
    rows = []
    for name, start in {"whole": 0, "cropped by 40 s": 40}.items():
        epochs = mne.Epochs(raw.copy().crop(start), events, picks="all", preload=True)
        table = mb.fmri_events(epochs, gradient, n_volumes=len(marked))
        error = 1e3 * np.abs(table["onset"] - expected).max()
        rows.append([name, len(gradient.volumes_), len(marked), error])
    print_table(["", "volumes found", "markers", "largest onset error (ms)"], rows)


def round_trip():
    rows, nulls = [], {}
    for seed in range(N_STUDIES):
        scan, rng = scans.study(seed), np.random.default_rng(seed)
        image = scans.bold(scan.power, scan.frames, rng)
        table, shifted = (scans.regressors(scan, image, n_dummies=n) for n in (None, 0))
        z, threshold = scans.z_map(image, table)
        tops = [m.get_fdata().max() for m in (z, scans.z_map(image, shifted)[0])]
        off = np.linalg.norm(scans.peak(z) - scans.HAND)
        error, p = scans.lcpw_error(scan, z, threshold)
        rows.append([seed, *(f"{x:.1f}" for x in (*tops, off, error)), f"{p:.3f}"])

        onsets, stops = (scan.spans - scan.frames[0]).T
        design = onsets, stops - onsets, np.ones(len(onsets))
        ideal = compute_regressor(design, "glover", scan.frames - scan.frames[0])[0]
        models = {
            ("ours", "ar1"): table,
            ("ours", "ar4"): table,
            ("nilearn's, from the episodes", "ar4"): table.assign(alpha=ideal),
        }
        for _ in range(N_NULL_IMAGES):
            image = scans.unrelated_bold(scan, rng)
            for key, columns in models.items():
                z = scans.z_map(image, columns, key[1])[0]
                nulls.setdefault(key, []).append(np.abs(z.get_fdata()).max())
    header = ["study", "peak z", "peak z, dummies ignored", "fMRI peak off (mm)"]
    print_table([*header, "LCPW peak off (mm)", "its p"], rows)
    limits = norm.isf(np.array([0.05, 0.01]) / 2 / z.get_fdata().size)
    print_table(
        ["alpha regressor", "`noise_model`", "a voxel survives at 5%", "at 1%"],
        (
            [*key, *(f"{np.sum(tops > limit)} of {len(tops)}" for limit in limits)]
            for key, tops in nulls.items()
        ),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (blocks, real_scan, round_trip)}
    for name in sys.argv[1:] or parts:
        parts[name]()
