"""Finding volumes in untidy recordings; each case must also come out clean."""

import shutil

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_bcgica as mb
from mne_bcgica.metrics import snr
from mne_bcgica.simulation import add_gradient
from tests import recordings
from tests.gradient.models import add_artifact

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ONSETS = 5 + 2.00002 * np.arange(26)
with_and_without_markers = pytest.mark.parametrize("markers", [True, False])


def check(raw, truth, onsets, least=17, markers=True, atol=6e-3, **settings):
    step = mb.GradientCleaner(**settings)
    out = step.fit_transform(raw if markers else raw.copy().set_annotations(None))
    assert_allclose(step.volumes_, onsets, rtol=0, atol=atol)
    assert snr(out, truth) > least
    return step


def marked(raw, **series):
    raw = raw.copy().set_annotations(None)
    for name, times in series.items():
        raw.annotations.append(np.round(times, 3), 0, name)
    return raw


@pytest.mark.parametrize("name", ["Response/R128", "Scanner/Scan Start", "TREV", "odd"])
def test_markers_by_any_name(eeg, scan, name):
    decoys = {"SyncStatus/Sync On": ONSETS - 0.7, "tone": ONSETS[::2] + 0.5}
    step = check(
        marked(scan, **{name: ONSETS[2:] + 0.04}, **decoys), eeg, ONSETS + 0.04
    )
    assert step.runs_["source"].tolist() == [name]
    assert step.tr_ == pytest.approx(2.00002, abs=1e-6)


@pytest.mark.parametrize(
    "series",
    [
        {},
        {"SyncStatus/Sync On": ONSETS + 0.7},
        {"stimulus": np.arange(6, 55, 2 * 40 / 33)},  # a whole number of slices apart
        {"R128": np.delete(ONSETS, [3, 4, 5, 11, 20, 25])},
        {"R128": np.r_[ONSETS, ONSETS[::3] + 0.002]},
        {"R128": np.r_[ONSETS, ONSETS + 0.01]},
        {"R128": ONSETS + np.random.default_rng(0).integers(-1, 2, 26) / 1000},
        {"R128": np.arange(5, 57, 2.00002 / 33)},
        {"R128": ONSETS[2:3]},
    ],
    ids=[
        "none",
        "sync",
        "stimulus",
        "missing",
        "doubled",
        "all-doubled",
        "jitter",
        "slices",
        "one",
    ],
)
def test_imperfect_markers(eeg, scan, series):
    step = check(marked(scan, **series), eeg, ONSETS)
    assert step.tr_ == pytest.approx(2.00002, abs=1e-6)


@pytest.mark.parametrize("volumes", ["auto", "STI"])
def test_stim_channel(eeg, scan, volumes):
    codes = np.zeros((1, scan.n_times))
    if volumes == "auto":
        codes[0, np.arange(scan.n_times) % 3100 < 900] = 3
    codes[0, np.round(1000 * ONSETS[2:, None]).astype(int) + np.arange(20, 25)] += 128
    stim = mne.io.RawArray(codes, mne.create_info(["STI"], 1000, "stim"))
    raw = marked(scan).add_channels([stim], force_update_info=True)
    step = check(raw, eeg, ONSETS + 0.02, atol=1e-3, volumes=volumes)
    assert step.runs_["source"][0].startswith("STI")


@pytest.mark.parametrize("kind", ["name", "events", "times", "tr"])
def test_given_volumes_on_a_cropped_recording(eeg, scan, kind):
    raw = scan.copy().crop(8.3)
    settings = {
        "name": {"volumes": "R128"},
        "events": {"volumes": mne.events_from_annotations(raw)[0]},
        "times": {"volumes": ONSETS[2:] - 8.3},
        "tr": {"tr": 2},
    }[kind]
    check(raw, eeg.copy().crop(8.3), ONSETS[2:] - 8.3, **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tr": 2000}, "in seconds"),
        ({"tr": "2"}, "in seconds"),
        ({"volumes": "V1"}, "no marker named 'V1'.*R128"),
        ({"volumes": 1000 * ONSETS}, "within the recording"),
        ({"volumes": [[1.0, 2.0]]}, "finite times"),
    ],
)
def test_bad_settings_are_named(scan, settings, message):
    with pytest.raises(ValueError, match=message):
        mb.GradientCleaner(**settings).fit(scan)


@pytest.mark.parametrize(
    "settings",
    [{"tr": 1.73}, {"volumes": np.arange(6, 55, 1.73)}],
    ids=["tr", "volumes"],
)
def test_the_artifact_overrules_wrong_settings(eeg, scan, settings):
    with pytest.warns(RuntimeWarning, match="instead"):
        check(scan, eeg, ONSETS, **settings)


def test_slices_that_are_all_alike_leave_the_tr_a_guess(eeg):
    raw = add_artifact(eeg, "tones", ONSETS, 2.00002, n_slices=35, marker=None)
    with pytest.warns(RuntimeWarning, match="TR is a guess"):
        check(raw, eeg, ONSETS)
    check(raw, eeg, ONSETS, tr=2.0)


@with_and_without_markers
def test_last_volume_cut_short(eeg, scan, markers):
    check(scan.copy().crop(0, 51.7), eeg.copy().crop(0, 51.7), ONSETS[:24], 17, markers)


@with_and_without_markers
def test_scan_aborted_within_a_volume(eeg, scan, markers):
    raw = scan.copy().crop(0, 51.7, include_tmax=False)
    data = np.c_[raw.get_data(), eeg.get_data(start=raw.n_times)]
    raw = mne.io.RawArray(data, eeg.info).set_annotations(raw.annotations)
    check(raw, eeg, ONSETS[:24], 17, markers)


@with_and_without_markers
@pytest.mark.parametrize("start", [0.0, 0.003])
def test_scan_fills_the_recording(eeg, markers, start):
    raw = add_gradient(eeg, start=start, n_volumes=30, n_dummies=0, random_state=0)
    check(raw, eeg, start + 2 * np.arange(30), 17, markers)


def test_recording_begins_and_ends_within_volumes(eeg, scan):
    raw, truth = (x.copy().crop(9.9, 50.2) for x in (scan, eeg))
    check(raw, truth, ONSETS[3:23] - 9.9)


@with_and_without_markers
def test_concatenated(eeg, scan, markers):
    raw, truth = (
        mne.concatenate_raws([x.copy().crop(0, 30.5), x.copy().crop(33.3)])
        for x in (scan if markers else marked(scan), eeg)
    )
    check(raw, truth, np.r_[ONSETS[:13], ONSETS[15:] - 2.799])


def test_a_pause_in_recording_that_left_no_mark(eeg, scan):
    keep = np.r_[:30500, 33333 : eeg.n_times]
    raw, truth = (mne.io.RawArray(x.get_data()[:, keep], x.info) for x in (scan, eeg))
    assert snr(mb.GradientCleaner(verbose="error").fit_transform(raw), truth) > 17


@with_and_without_markers
@pytest.mark.parametrize("sfreq", [512.3, 250])
def test_resampled(eeg, scan, sfreq, markers):
    raw, truth = (x.copy().resample(sfreq) for x in (scan, eeg))
    check(raw, truth, ONSETS, 16, markers, atol=0.012)


@with_and_without_markers
@pytest.mark.parametrize("count", [3, 5])
def test_only_a_few_volumes(eeg, count, markers):
    truth = eeg.copy().crop(0, 20)
    raw = add_gradient(truth, n_volumes=count, n_dummies=0, random_state=0)
    with pytest.warns(RuntimeWarning, match=f"only {count} volumes"):
        check(raw, truth, 5 + 2 * np.arange(count), 15, markers)


@with_and_without_markers
def test_three_runs_with_different_trs(eeg, markers):
    raw, onsets = eeg, []
    for tr, n_slices, start, count in [
        (2, 33, 1, 9),
        (1.5, 24, 21, 12),
        (0.8, 12, 42, 20),
    ]:
        raw = add_gradient(
            raw, tr, n_slices=n_slices, start=start, n_volumes=count, random_state=count
        )
        onsets += list(start + tr * np.arange(count))
    step = check(raw, eeg, onsets, 17, markers)
    assert_allclose(step.runs_["tr"], [2, 1.5, 0.8], atol=1e-5)
    assert step.tr_ == pytest.approx(0.8, abs=1e-5)
    between = {"tmin": 39.2, "tmax": 41.8}
    assert_array_equal(step.transform(raw).get_data(**between), raw.get_data(**between))


@with_and_without_markers
@pytest.mark.parametrize(("tr", "gap"), [(2.0, 0.01), (2.0, 0.2), (6.0, 4.5)])
def test_gaps_and_sparse_scanning(eeg, tr, gap, markers):
    raw = add_gradient(eeg, tr, gap=gap, clock_ppm=-20, random_state=0)
    check(raw, eeg, np.arange(5, 59 - tr + 0.01, tr), 14, markers)


@with_and_without_markers
def test_volumes_triggered_at_uneven_times(eeg, markers):
    onsets = 2 + np.cumsum(np.random.default_rng(0).uniform(1.9, 2.6, 23))
    check(add_artifact(eeg, "tones", onsets, 1.4), eeg, onsets, 13, markers)


def test_flat_bridged_and_noisy_channels(eeg, scan):
    noise = 0.02 * np.random.default_rng(0).standard_normal(eeg.n_times)
    names = [*eeg.ch_names, "A-flat", "A-noise", "A-bridged"]
    data = np.vstack([scan.get_data(), 0 * noise, noise, scan.get_data("Cz")])
    step = mb.GradientCleaner()
    out = step.fit_transform(mne.io.RawArray(data, mne.create_info(names, 1000, "eeg")))
    assert_allclose(step.volumes_, ONSETS, atol=6e-3)
    assert snr(out, eeg) > 17
    assert not out.get_data("A-flat").any()
    assert snr(out.get_data("A-noise"), noise) > 10 * np.log10(26)  # a plain mean
    assert_allclose(out.get_data("A-bridged"), out.get_data("Cz"), atol=1e-12)


def test_average_reference(eeg, scan):
    raw, truth = (x.copy().set_eeg_reference() for x in (scan, eeg))
    check(raw, truth, ONSETS)


def test_a_short_scan_in_a_long_recording():
    eeg = mb.simulation.simulate_eeg(450.0, 500.0, ["Cz", "O1"], random_state=0)
    raw = add_gradient(eeg, start=411.0, n_volumes=9, marker=None, random_state=0)
    check(raw, eeg, 411 + 2 * np.arange(9), 29, atol=0.012)


def test_real_header_with_sync_markers_only(tmp_path):
    stem = "sub-32_task-rest_eeg"
    for suffix in (".vhdr", ".vmrk"):
        shutil.copy(recordings.data_path(f"scanner/{stem}{suffix}"), tmp_path)
    info = mne.create_info(64, 5000, "eeg")
    noise = 1e-5 * np.random.default_rng(0).standard_normal((64, 110_000))
    raw = add_gradient(
        mne.io.RawArray(noise, info), 2.16, n_slices=30, start=1.0, random_state=0
    )
    np.rint(raw.get_data().T / 5e-7).astype("<i2", order="C").tofile(
        tmp_path / f"{stem}.eeg"
    )

    raw = mne.io.read_raw(tmp_path / f"{stem}.vhdr", verbose="error")
    assert "SyncStatus/Sync On" in raw.annotations.description
    step = mb.GradientCleaner()
    out = step.fit_transform(raw)
    assert_allclose(step.volumes_, 1 + 2.16 * np.arange(9), atol=4e-3)
    assert out.get_data("ECG").std() < 1.5e-5


def test_real_markers_of_volumes_slices_and_beats():
    path = recordings.data_path("scanner/sub-32_analyzer-export.vmrk")
    eeg = mb.simulation.simulate_eeg(60.0, 250.0, ["Cz", "O1"], random_state=0)
    onsets = 36 / 250 + 2.16 * np.arange(28)
    raw = add_artifact(eeg, "tones", onsets, 2.16, marker=None)
    raw.set_annotations(mne.read_annotations(path, sfreq=250), emit_warning=False)
    step = check(raw, eeg, onsets, 30, atol=1e-3)
    assert step.runs_["source"].tolist() == ["Scanner/Scan Start"]


@with_and_without_markers
@pytest.mark.parametrize("size", [0.2, 0.7])
def test_a_large_movement_within_a_run(eeg, scan, size, markers):
    artifact = scan.get_data() - eeg.get_data()
    change = size * np.roll(artifact, 1, axis=0) * np.clip(eeg.times - 29.5, 0, 1)
    raw = scan.copy().apply_function(lambda x: x + change, channel_wise=False)
    step = mb.GradientCleaner(verbose="error")
    out = step.fit_transform(raw if markers else marked(raw))
    assert_allclose(step.volumes_, ONSETS, atol=6e-3)
    away = np.abs(eeg.times - 30) > 2
    assert snr(out.get_data()[:, away], eeg.get_data()[:, away], sfreq=1000) > 14
    assert snr(out, eeg) > 12


def test_volumes_that_begin_on_the_nearest_sample(eeg):
    onsets = np.round(5 + 1.9873 * np.arange(26), 3)
    check(add_artifact(eeg, "spikes", onsets, 1.98), eeg, onsets, 12.5, atol=1e-3)
