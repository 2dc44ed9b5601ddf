"""Band power, bad spans and heart rate, against nilearn and closed forms."""

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from numpy.testing import assert_allclose

import mne_bcgica as mb
from tests.fmri.scans import MARKER, TR, block_agreement, blocks, mark, noise

VOLUMES = 11 + TR * np.arange(100)


@pytest.mark.parametrize(
    "settings", [{}, {"hrf_model": "spm"}, {"slice_time_ref": 0.5}, {"log": True}]
)
def test_agrees_with_nilearn_on_a_block_design(settings):
    assert block_agreement(**settings) > 0.99


def test_a_shift_of_one_volume_would_show():
    assert block_agreement(n_dummies=1, n_volumes=99) < 0.95


def test_each_band_has_its_own_power_in_its_own_unit():
    raw, _ = blocks()
    table = mb.fmri_regressors(raw, MARKER, hrf_model=None, standardize=False)
    assert list(table) == ["delta", "theta", "alpha", "beta"]
    swings = table.quantile(0.9) - table.quantile(0.1)
    assert_allclose(swings["alpha"], (6e-6**2 - 2e-6**2) / 2, rtol=0.1)
    assert swings.drop("alpha").max() < 0.05 * swings["alpha"]


def test_cropping_and_resampling_change_nothing():
    raw, _ = blocks()
    expected = mb.fmri_regressors(raw, VOLUMES)["alpha"]
    later = raw.copy().crop(4.37).resample(80)
    for volumes in (MARKER, VOLUMES - 4.37):
        assert_allclose(
            mb.fmri_regressors(later, volumes)["alpha"], expected, atol=0.06
        )


def test_a_movement_in_a_bad_span_stays_out():
    raw, _ = blocks()
    expected = mb.fmri_regressors(raw, MARKER)["alpha"]
    raw[:, 6200:6500] = 1e3 * noise(3).get_data()
    assert mb.fmri_regressors(raw, MARKER)["alpha"].corr(expected) < 0.5
    table = mb.fmri_regressors(mark(raw, 62, "BAD_motion", 3), MARKER)
    assert table["alpha"].corr(expected) > 0.99
    assert_allclose(table["bad_share"], np.r_[np.zeros(25), 0.5, 1, np.zeros(73)])


def test_heart_rate_bridges_missed_and_doubled_beats():
    fine = np.arange(0, 215, 0.01)
    rate = 70 + 10 * np.sin(fine / 8)
    count = np.cumsum(rate) * 0.01 / 60
    beats = np.interp(np.arange(1, count[-1]), count, fine)
    beats = np.append(np.delete(beats, [50, 120]), beats[80] + 0.3)
    table = mb.fmri_regressors(blocks()[0], MARKER, beats=beats)
    assert_allclose(table["heart_rate"], np.interp(VOLUMES + 1, fine, rate), atol=0.5)


def test_the_events_file_brings_dummies_beats_and_bad_spans(tmp_path):
    rows = [(t, TR, "volume", int(t > 10)) for t in np.r_[7, 9, VOLUMES]]
    rows += [(t, 0, "heartbeat", "n/a") for t in np.arange(1, 214, 0.8)]
    rows += [(61, 1, "BAD_motion", "n/a")]
    path = tmp_path / "events.tsv"
    columns = ["onset", "duration", "trial_type", "marked"]
    pd.DataFrame(rows, columns=columns).to_csv(path, sep="\t", index=False)
    raw, _ = blocks()
    table = mb.fmri_regressors(raw.copy().crop(3), path, n_volumes=100)
    assert table["alpha"].corr(mb.fmri_regressors(raw, MARKER)["alpha"]) > 0.99
    assert_allclose(table["heart_rate"], 75)
    assert table["bad_share"][25] == table["bad_share"].sum() == 0.5
    design = make_first_level_design_matrix(VOLUMES - 11, add_regs=table[["alpha"]])
    assert_allclose(design["alpha"], table["alpha"])


def test_each_run_gets_its_own_table():
    raw, _ = blocks()
    whole = mb.fmri_regressors(raw, VOLUMES)["alpha"].to_numpy()
    first, second = mb.fmri_regressors(raw, np.delete(VOLUMES, np.s_[40:55]))
    assert np.corrcoef(first["alpha"], whole[:40])[0, 1] > 0.99
    assert np.corrcoef(second["alpha"], whole[55:])[0, 1] > 0.99


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bands": {"gamma": (30, 80)}}, "half the sampling rate"),
        ({"bands": (8, 13)}, "must be a dict"),
        ({"beats": np.arange(0, 20000, 80)}, "Give seconds on raw.times"),
        ({"beats": mb.BCGCleaner()}, "Apply a BCGCleaner"),
        ({"n_volumes": 98}, "2 too many"),
        ({"volumes": VOLUMES + 1000}, "outside the recording"),
        ({"hrf_model": "fir"}, "shift the columns"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(ValueError, match=message):
        mb.fmri_regressors(blocks()[0], **{"volumes": MARKER} | settings)
