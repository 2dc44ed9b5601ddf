"""Onsets on the image's clock, whatever became of the recording."""

import functools

import mne
import nibabel
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from numpy.testing import assert_allclose

import mne_bcgica as mb
from mne_bcgica.simulation import add_gradient
from tests.fmri.scans import MARKER, mark, noise

SFREQ = 500
STARTS, TRS, DUMMIES, STORED = (6.0, 60.5), (2.0, 1.5), (2, 3), (18, 20)
ZEROS = np.add(STARTS, np.multiply(TRS, DUMMIES))
ONSETS = ([3.302, 11.9, 20.004, 29.5], [1.25, 9.878, 17.0, 24.444])
VOLUMES = np.concatenate(
    [z + tr * np.arange(n) for z, tr, n in zip(ZEROS, TRS, STORED, strict=True)]
)


@functools.cache
def _scan(first_samp, dated, marker=MARKER):
    raw = noise(102, SFREQ, first_samp).set_meas_date(1e9 if dated else None)
    for start, tr, dummies, stored in zip(STARTS, TRS, DUMMIES, STORED, strict=True):
        counts = {"n_volumes": dummies + stored, "n_dummies": dummies}
        raw = add_gradient(
            raw, tr, start=start, marker=marker, random_state=0, **counts
        )
    mark(raw, np.ravel(ZEROS[:, None] + ONSETS), "go", 0.5)
    return raw, mb.GradientCleaner().fit(raw)


def scan(first_samp=0, dated=False, **settings):
    """Two runs with dummy volumes, and the gradient step that found them."""
    raw, gradient = _scan(first_samp, dated, **settings)
    return raw.copy(), gradient


def trials(raw, **settings):
    events, names = mne.events_from_annotations(raw, {"go": 1})
    return mne.Epochs(raw, events, names, -0.1, 0.4, **{"preload": True} | settings)


def write_events(path, gradient):
    marked = np.abs(gradient.volumes_[:, None] - VOLUMES).min(axis=1) < 0.01
    table = {
        "onset": gradient.volumes_,
        "duration": np.repeat(TRS, np.add(DUMMIES, STORED)),
        "trial_type": "volume",
        "marked": marked.astype(int),
    }
    pd.DataFrame(table).to_csv(path, sep="\t", index=False)
    return path


def assert_onsets(tables, expected=ONSETS):
    for table, onsets in zip(tables, expected, strict=True):
        assert_allclose(table["onset"], onsets, rtol=0, atol=1 / SFREQ)


@pytest.mark.parametrize("form", ["step", "marker", "file", "seconds"])
@pytest.mark.parametrize("clock", [(0, False), (3217, False), (3217, True)])
@pytest.mark.parametrize("crop", [0, 7.3])
@pytest.mark.parametrize("preload", [True, False])
def test_onsets_are_right_to_a_sample(form, clock, crop, preload, tmp_path):
    raw, gradient = scan(*clock)
    volumes = {
        "step": gradient,
        "marker": MARKER,
        "file": write_events(tmp_path / "events.tsv", gradient),
        "seconds": VOLUMES - crop,
    }[form]
    epochs = trials(raw.crop(crop), preload=preload)
    tables = mb.fmri_events(epochs, volumes, n_volumes=STORED)
    assert_onsets(tables)
    assert list(tables[0]) == ["onset", "duration", "trial_type", "modulation"]
    assert (tables[0]["duration"] == 0.5).all()


def test_cropping_into_a_run_resampling_and_saving(tmp_path):
    raw, gradient = scan(3217, True)
    late = ONSETS[0][1:], ONSETS[1]
    epochs = trials(raw.crop(15.3))
    assert_onsets(mb.fmri_events(epochs, gradient), late)
    epochs.resample(100).save(tmp_path / "x-epo.fif")
    assert_onsets(
        mb.fmri_events(mne.read_epochs(tmp_path / "x-epo.fif"), gradient), late
    )

    # The markers alone have lost the run's start, unless the image tells its length.
    with pytest.raises(ValueError, match="may begin after the run did"):
        mb.fmri_events(epochs, MARKER, raw=raw)
    with pytest.warns(RuntimeWarning, match="counted back"):
        assert_onsets(mb.fmri_events(epochs, MARKER, raw=raw, n_volumes=STORED), late)


def test_with_no_markers_the_image_tells_the_dummies():
    raw, gradient = scan(marker=None)
    epochs = trials(raw)
    with pytest.raises(ValueError, match="Dummy volumes look like any other"):
        mb.fmri_events(epochs, gradient)
    images = [nibabel.Nifti1Image(np.zeros((1, 1, 1, n)), np.eye(4)) for n in STORED]
    with pytest.warns(RuntimeWarning, match="taken for dummies"):
        tables = mb.fmri_events(epochs, gradient, image=images)
    # With no marker, a volume begins at its first gradient.
    for table, onsets in zip(tables, ONSETS, strict=True):
        assert_allclose(table["onset"], onsets, atol=0.02)


def test_one_run_slice_timing_and_deleted_volumes():
    raw, gradient = scan()
    find = functools.partial(mb.fmri_events, trials(raw), gradient, run=2)
    assert_onsets([find(slice_time_ref=0.5)], [np.subtract(ONSETS[1], 0.75)])
    assert_onsets([find(n_volumes=18, n_dummies=5)], [np.subtract(ONSETS[1], 3)])


def test_lost_and_stray_markers():
    raw, _ = scan()
    raw.annotations.delete(
        np.flatnonzero(raw.annotations.description == MARKER)[[4, 9]]
    )
    with pytest.warns(RuntimeWarning, match="2 missing.*1 stray"):
        assert_onsets(mb.fmri_events(trials(mark(raw, 40.7)), MARKER, n_volumes=STORED))


def test_modulation_follows_dropped_trials_into_nilearn(tmp_path):
    raw, gradient = scan()
    sizes = np.array([5.0, 9, 6, 7, 1, 2, 4, 8])
    epochs = trials(raw, metadata=pd.DataFrame({"size": sizes}))
    events = epochs.events.copy()
    find = functools.partial(mb.fmri_events, epochs.drop([1]), gradient, run=1)
    for modulation in (sizes, np.delete(sizes, 1), "size", epochs.metadata["size"]):
        table = find(modulation, parametric=False)
        assert list(table["modulation"]) == [5, 6, 7]
        assert_onsets([table], [np.delete(ONSETS[0], 1)])
    with pytest.warns(RuntimeWarning, match="mean is not 0"):
        find(sizes)

    find(sizes, parametric=True, events=events).to_csv(
        tmp_path / "events.tsv", sep="\t", index=False
    )
    table = pd.read_csv(tmp_path / "events.tsv", sep="\t")
    heights = table.groupby("trial_type")["modulation"].apply(list).to_dict()
    assert heights == {"go": [1, 1, 1], "go_dropped": [1], "go_modulated": [-1, 0, 1]}
    design = make_first_level_design_matrix(2.0 * np.arange(18), table)
    assert set(heights) < set(design)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_volumes": [16, 20]}, "18 with a marker.*has 16.*n_dummies"),
        ({"n_volumes": [25, 20]}, "7 more than follow the first marker"),
        ({"n_volumes": 18}, r"2 run\(s\), of 20, 23 volumes"),
        ({"run": 0}, "counts from 1"),
        ({"volumes": "R129"}, "neither a file nor a marker.*R128"),
        ({"volumes": mb.GradientCleaner()}, "Apply a GradientCleaner"),
        ({"volumes": np.arange(10, 40, 0.06)}, "probably slices"),
        ({"volumes": "none.tsv"}, "does not exist"),
        ({"modulation": [1, 2]}, "each of the 8 trials"),
        ({"modulation": np.full(8, np.nan)}, "NaN or infinite in 8"),
        ({"modulation": "size"}, "no column 'size'"),
        ({"slice_time_ref": 1.5}, "share of the TR"),
        ({"parametric": True}, "needs a modulation"),
    ],
)
def test_what_cannot_be_reconciled_is_refused(settings, message):
    raw, gradient = scan()
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        mb.fmri_events(trials(raw), **{"volumes": gradient} | settings)
