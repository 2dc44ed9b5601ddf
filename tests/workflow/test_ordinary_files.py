"""Untidy files give the result of their tidy twin, or a correct one."""

import shutil

import edfio
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_bcgica as mb
from mne_bcgica.io.reading import read_recording
from mne_bcgica.workflow import clean_file
from tests.recordings import data_path, motor_eeg
from tests.workflow.scans import NAMES, edit, noise, small_scan, to_brainvision, write


@pytest.fixture(scope="module")
def tidy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tidy")
    source = write(small_scan()[0], folder / "in_raw.fif")
    outcome = clean_file(source, folder / "out_raw.fif")
    assert outcome.warnings == []
    return mne.io.read_raw_fif(outcome.output, preload=True)


def assert_twin(out, tidy):
    error = (out.get_data() - tidy.get_data()).std(axis=1)
    assert (error < 0.01 * tidy.get_data().std(axis=1)).all()
    assert_allclose(
        out.annotations.onset - out.first_time, tidy.annotations.onset, atol=1e-4
    )


def score(out, truth, drop=()):
    return mb.metrics.snr(out.copy().drop_channels(list(drop)), truth)


def test_the_tidy_twin_is_right(tidy):
    raw, truth = small_scan()
    assert score(raw.resample(250), truth) < -10
    assert score(tidy, truth) > 8


@pytest.mark.parametrize("ending", ["vhdr", "edf", "bdf", "set", "fif.gz"])
def test_every_format_gives_the_same(ending, tidy, clean, tmp_path):
    assert_twin(clean(write(small_scan()[0], tmp_path / f"in_raw.{ending}")), tidy)


def test_float_brainvision_with_a_latin_1_header(tidy, clean, tmp_path):
    path = to_brainvision(small_scan()[0], tmp_path / "in.vhdr", "binary_float32")
    edit(path, "Codepage=UTF-8\n", "", "latin-1")
    assert_twin(clean(path), tidy)


def test_the_command_equals_the_steps_on_data_in_memory(clean, scan_file):
    out = clean(scan_file, "--sfreq", "keep")
    for preload in (True, False):
        raw = mne.io.read_raw_fif(scan_file, preload=preload)
        raw.apply(mb.GradientCleaner(), mb.BCGCleaner())
        assert_allclose(out.get_data(), raw.get_data(), atol=1e-9)


@pytest.mark.parametrize("dated", [False, True])
def test_first_samp_changes_nothing(dated, tidy, clean, tmp_path):
    raw = small_scan()[0]
    late = mne.io.RawArray(raw.get_data(), raw.info, first_samp=7000)
    late.set_meas_date(1e9 if dated else None).set_annotations(raw.annotations)
    out = clean(write(late, tmp_path / "in_raw.fif"))
    assert out.first_time == 7.0
    assert_twin(out, tidy)


def test_cropped_inside_the_scan(clean, tmp_path):
    raw, truth = (item.crop(7.0, 38.0, include_tmax=False) for item in small_scan())
    assert score(clean(write(raw, tmp_path / "in_raw.fif")), truth) > 6.5


@pytest.mark.parametrize("ending", ["fif", "vhdr", "set"])
def test_concatenated(ending, clean, tmp_path):
    raw, truth = small_scan(duration=80.0)
    # The same head, with a jump in time and in the electrodes' offset.
    raw.apply_function(lambda x: x + 2e-3 * (raw.times > 40), picks="all")
    raw, truth = (
        mne.concatenate_raws([x.copy().crop(0, 39, False), x.crop(41.5)])
        for x in (raw, truth)
    )
    if ending != "fif":  # joins as the recorder and EEGLAB mark them
        joins = ["boundary" in name for name in raw.annotations.description]
        raw.annotations.delete(np.flatnonzero(joins))
    if ending == "set":
        raw.annotations.append(39.0, 0, "boundary")
    path = write(raw, tmp_path / f"in_raw.{ending}")
    if ending == "vhdr":
        edit(path.with_suffix(".vmrk"), "Mk3=", "Mk99=New Segment,,39001,1,0\nMk3=")
    out = clean(path)
    for span in ((0, 38.9), (39.1, None)):
        assert score(out.copy().crop(*span), truth.copy().crop(*span)) > 7.5


def test_a_rate_at_which_tr_is_no_whole_number_of_samples(clean, tmp_path):
    raw, truth = small_scan()
    out = clean(write(raw.resample(1100.25, npad=0), tmp_path / "in_raw.fif"))
    assert out.n_times == truth.n_times
    assert score(out, truth) > 7.5


@pytest.mark.parametrize(
    ("dress", "ecg"),
    [(str.upper, "EKG"), ("EEG {}-Ref".format, "ecg1"), ("{:.<4}".format, "ECG")],
)
def test_names_in_any_dress_and_no_positions(dress, ecg, tidy, clean, tmp_path):
    raw = small_scan()[0].rename_channels({n: dress(n) for n in NAMES} | {"ECG": ecg})
    out = clean(write(raw, tmp_path / "in.vhdr"))
    assert out.ch_names == raw.ch_names
    assert_twin(out, tidy)


@pytest.mark.parametrize("fault", ["flat", "bridged", "noise", "average"])
def test_faulty_channels_do_not_spoil_the_rest(fault, clean, tmp_path):
    raw, truth = small_scan()
    if fault == "average":
        raw.set_eeg_reference()
        truth.set_eeg_reference()
    else:
        raw[[11], :] = {
            "flat": 0.0,
            "bridged": raw.get_data("Cz"),
            "noise": 5e-4 * np.random.default_rng(0).standard_normal(raw.n_times),
        }[fault]
    out = clean(write(raw, tmp_path / "in_raw.fif"))
    assert score(out, truth, drop=["Fz"]) > 6.5
    if fault == "flat":
        assert not out.get_data("Fz").any()
    elif fault == "average":
        assert out.get_data("eeg").mean(axis=0).std() < 0.2 * truth.get_data().std()
    elif fault == "noise":
        assert "Fz: more than" in (tmp_path / "out_raw.fif.html").read_text("utf-8")


NOWHERE = "".join(f"Ch{number}=0,0,0\n" for number in range(1, 14))
HEADER_EDITS = {
    "greek mu": ("µV", "μV", "utf-8"),
    "shift jis": ("µV", "μV", "shift_jis"),
    "twice encoded": ("µV", "ÂµV", "utf-8"),
    "mark": ("\n", "\r\n", "utf-8-sig"),
    "utf-16": ("\n", "\r\n", "utf-16"),
    "old mac": ("\n", "\r", "utf-8"),
    "decimal comma": ("Interval=1000.0", "Interval=1000,0", "utf-8"),
    "windows path": ("DataFile=in.eeg", "DataFile=C:\\Data\\IN.EEG", "utf-8"),
    "no places": ("[Comment]", f"[Coordinates]\n{NOWHERE}[Comment]", "utf-8"),
    "placeholder": ("=in.", "=$b.", "utf-8"),
}


@pytest.mark.parametrize("case", HEADER_EDITS)
def test_brainvision_headers_as_people_save_them(case, tmp_path):
    raw = small_scan()[0]
    path = write(raw, tmp_path / "in.vhdr")
    edit(path, *HEADER_EDITS[case])
    read, remarks = read_recording(path)
    assert not remarks
    assert set(read.get_channel_types()) == {"eeg"}
    assert_allclose(read.get_data(), raw.get_data(), atol=1e-9)
    assert_allclose(read.annotations.onset, raw.annotations.onset)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-16", "utf-8-sig"])
def test_brainvision_markers_in_any_encoding(encoding, tmp_path):
    path = write(small_scan()[0], tmp_path / "in.vhdr")
    edit(path.with_suffix(".vmrk"), "Mk1=", "Mk0=Comment,zurück,9,1,0\nMk1=", encoding)
    assert read_recording(path)[0].annotations.description[0] == "Comment/zurück"


def test_renamed_brainvision_files_are_read_with_a_warning(run, no_figures, tmp_path):
    write(noise(), tmp_path / "old.vhdr")
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_stem("new"))
    status, text = run("clean", tmp_path / "new.vhdr", tmp_path / "out.fif")
    assert status == 0
    assert "new.eeg was read instead" in text


def test_edf_with_mixed_rates_and_latin_1_markers(clean, tmp_path):
    wave = np.sin(np.arange(1000) / 9)
    signals = [
        edfio.EdfSignal(np.tile(wave, 5), 500, label="Cz", physical_dimension="uV"),
        edfio.EdfSignal(wave, 100, label="Resp", physical_dimension="uV"),
    ]
    path = tmp_path / "in.edf"
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(1, 0, "zurxck")]).write(path)
    path.write_bytes(path.read_bytes().replace(b"zurxck", "zurück".encode("latin-1")))
    raw = clean(path, "--sfreq", "keep", "--pulse", "none")
    whole = mne.io.read_raw_edf(path, preload=True, encoding="latin1")
    assert raw.annotations.description[0] == "zurück"
    assert_allclose(raw.get_data(), whole.get_data(), atol=1e-12)


def test_the_real_header_and_markers(clean, tmp_path):
    for ending in ("vhdr", "vmrk"):
        shutil.copy(data_path(f"scanner/sub-32_task-rest_eeg.{ending}"), tmp_path)
    header = tmp_path / "sub-32_task-rest_eeg.vhdr"
    truth = mb.simulation.simulate_eeg(24.0, 5000.0, NAMES[:4], random_state=0)
    raw = mb.simulation.add_gradient(truth, start=2.0, marker=None, random_state=0)
    samples = np.round(np.tile(raw.get_data(), (16, 1)).T / 5e-7)
    samples.astype("<i2").tofile(header.with_suffix(".eeg"))
    out = clean(header, "--pulse", "none")
    assert "ECG" in out.ch_names
    assert "SyncStatus/Sync On" in out.annotations.description
    expected = truth.resample(250).get_data()
    assert mb.metrics.snr(out.get_data()[:4], expected, sfreq=250) > 20


def test_the_real_analyzer_markers_survive(clean, tmp_path):
    path = write(noise(155_000, names=["Cz"]), tmp_path / "in.vhdr")
    marks = data_path("scanner/sub-32_analyzer-export.vmrk")
    path.with_suffix(".vmrk").write_bytes(marks.read_bytes())
    before = mne.read_annotations(marks, sfreq=250.0)
    raw = noise(round(250 * before.onset.max()) + 250, names=["Cz"])
    (raw.get_data().T / 5e-7).astype("<i2").tofile(path.with_suffix(".eeg"))
    after = clean(path, "--pulse", "none", name="out.vhdr").annotations
    assert after.count() == before.count()
    assert_allclose(after.onset, before.onset)


def test_the_real_dead_ecg_and_real_eeg_come_back_unchanged(clean, tmp_path):
    motor = write(motor_eeg(1), tmp_path / "motor_raw.fif")
    for path in (data_path("sleep/dead-ecg.bdf"), motor):
        out, raw = clean(path), mne.io.read_raw(path, verbose="error")
        assert_allclose(out.get_data(), raw.get_data(), rtol=1e-6, atol=1e-12)
        assert "No pulse artifact" in (tmp_path / "out_raw.fif.html").read_text("utf-8")


def test_steps_say_what_to_do_first():
    raw = small_scan()[0]
    epochs = mne.make_fixed_length_epochs(raw, 2.0)
    for step in (mb.GradientCleaner(), mb.BCGCleaner(), mb.AverageSubtraction()):
        with pytest.raises(TypeError, match="continuous recording first"):
            step.fit(epochs)
    for step in (mb.BCGCleaner(), mb.BCGICA(), mb.AverageSubtraction()):
        with pytest.raises(ValueError, match="GradientCleaner"):
            step.fit(raw)
