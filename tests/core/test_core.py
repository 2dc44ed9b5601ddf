import subprocess
import sys

import h5io
import h5py
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_bcgica as mb
from mne_bcgica.core import chain, data, store
from mne_bcgica.core.channels import channel_roles, with_positions
from mne_bcgica.core.limits import check_memory
from mne_bcgica.core.transformer import Change


class Centre(mb.Transformer):
    """Subtracts the fitted mean from the first channel."""

    _kinds = ("Raw", "Epochs", "Evoked")

    def __init__(self, fail=False, extra=None):
        self.fail = fail
        self.extra = extra

    def _fit(self, inst):
        self.mean_ = inst.get_data([0]).mean()
        if self.fail:
            raise ValueError("asked to fail")

    def _transform(self, inst):
        notes = None
        if isinstance(inst, mne.io.BaseRaw):
            notes = data.make_annotations(inst, [1.0], 0.5, "centred")
        return Change(np.array([0]), inst.get_data([0]) - self.mean_, notes)


def ramp(level=0.0, dated=False):
    values = level + np.tile(np.linspace(0, 2, 1000), (2, 1))
    raw = mne.io.RawArray(values, mne.create_info(2, 100, "eeg"), first_samp=500)
    return raw.set_meas_date(1e9 if dated else None)


def test_apply_refits_only_what_the_user_did_not_fit():
    step = Centre()
    for level in (3, 7):
        ramp(level).apply(step)
        assert step.mean_ == pytest.approx(level + 1)
    step.fit(ramp(10))
    assert ramp().apply(step).get_data([0]).mean() == pytest.approx(-10)
    assert ramp().apply(step.set_params(extra=1)).get_data([0]).mean() == pytest.approx(
        0
    )


def test_apply_on_epochs_and_evoked():
    epochs = mne.make_fixed_length_epochs(ramp(3))
    evoked = epochs.average()
    for inst in (epochs, evoked):
        assert inst.apply(Centre()) is inst
        assert inst.get_data([0]).mean() == pytest.approx(0)


@pytest.mark.parametrize("dated", [False, True])
def test_a_failure_undoes_the_whole_chain(dated):
    raw = ramp(dated=dated).set_annotations(mne.Annotations(2, 1, "BAD_x"))
    with pytest.raises(ValueError, match="asked to fail"):
        raw.apply(Centre(), Centre(fail=True))
    assert_array_equal(raw.get_data(), ramp().get_data())
    assert list(raw.annotations.description) == ["BAD_x"]
    assert data.good_spans(raw) == [(0, 200), (300, 1000)]
    assert_allclose(data.annotation_onsets(raw.apply(Centre())), [1, 2])


def test_one_report_section_a_step_with_names_as_text():
    report = mne.Report()
    ramp().apply(Centre(extra="<script>"), Centre(), report=report)
    page = "".join(report.html)
    assert "Centre (step 2)" in page
    assert "&lt;script&gt;" in page
    assert "<script>" not in page


def test_wrong_steps_are_named():
    for step in (Centre, [Centre()]):
        with pytest.raises(TypeError, match="with its brackets"):
            ramp().apply(step)


def test_an_apply_of_mnes_own_is_left_alone(monkeypatch):
    monkeypatch.setattr(mne.Evoked, "apply", "theirs")
    chain.attach_apply()
    assert mne.Evoked.apply == "theirs"


def test_roles_by_name():
    roles = {
        "ecg": ["ECG", "ekg", "ecg1", "EEG ECG-Ref", "ECG II", "EKG_L"],
        "eog": ["EOG", "VEOG", "HEOGL", "EOG left", "lEOG", "LOC"],
        "emg": ["EMG", "EMG2", "ChinEMG"],
        "cwl": ["CWL1", "CW1", "cw 4"],
        "eeg": ["Cz", "FP1", "EEG Fp1-Ref", "Fc5.", "EEG 001", "E12", "AFF1h", "A1"],
    }
    for role, names in roles.items():
        assert set(channel_roles(mne.create_info(names, 100, "eeg"))) == {role}


def test_positions_from_dressed_names():
    names = ["FP1", "EEG Fp2-Ref", "Fc5.", "o2", "mystery"]
    placed = with_positions(mne.create_info(names, 100, "eeg"))
    assert placed.ch_names == names[:4]
    assert [channel["loc"][0] > 0 for channel in placed["chs"]] == [0, 1, 0, 1]
    assert with_positions(mne.create_info(5, 100, "eeg")) is None


def test_memory_refusal_says_what_is_needed():
    with pytest.raises(MemoryError, match=r"This would need about 1000000\.0 GB"):
        check_memory(1e15, "This")


@pytest.fixture
def saved(tmp_path):
    Centre(extra={"a/b": (1, np.eye(2), slice(2), ["é"])}).fit(ramp()).save(
        tmp_path / "x.h5"
    )
    return tmp_path / "x.h5"


def test_saved_step_is_used_as_it_is(saved):
    step = mb.read_transformer(saved)
    assert ramp(5).apply(step).get_data([0]).mean() == pytest.approx(5)
    np.testing.assert_equal(step.extra, {"a/b": (1, np.eye(2), slice(2), ["é"])})
    with pytest.raises(FileExistsError, match="overwrite=True"):
        step.save(saved)


def test_damaged_files(saved):
    whole = saved.read_bytes()
    flipped = whole.replace(np.eye(2).tobytes(), np.ones(4).tobytes())
    for content in (b"", b"text", whole[: len(whole) // 2], flipped):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            mb.read_transformer(saved)


def test_newer_file(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(store, "FORMAT_VERSION", store.FORMAT_VERSION + 1)
        Centre().save(tmp_path / "x.h5")
    with pytest.raises(ValueError, match=r"newer.*Upgrade"):
        mb.read_transformer(tmp_path / "x.h5")


def test_reading_imports_nothing_that_the_file_names(tmp_path):
    h5io.write_hdf5(tmp_path / "x.h5", {"format": {}}, title="mne_bcgica")
    with h5py.File(tmp_path / "x.h5", "r+") as file:
        file["mne_bcgica/key_format"].attrs["TITLE"] = "this.Zen"
    with pytest.raises(ValueError, match="damaged"):
        mb.read_transformer(tmp_path / "x.h5")
    assert "this" not in sys.modules


def test_import_is_light():
    code = (
        "import sys, mne_bcgica as mb;"
        "assert not {'matplotlib', 'mne.report', 'scipy.signal'} & sys.modules.keys();"
        "[getattr(mb, name) for name in mb.__all__];"
        "print({'numba', 'cupy', 'dask', 'matplotlib.pyplot'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
