"""Bad input: status 2, the cause, no traceback, and nothing written."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import mne
import numpy as np
import pytest

from mne_bcgica.core import limits
from mne_bcgica.io import reading, staging
from mne_bcgica.workflow import clean as clean_module
from tests.workflow.scans import edit, noise, small_scan, write

ENDINGS = ["vhdr", "edf", "bdf", "set", "fif", "fif.gz"]


def contents(folder):
    return {x: x.is_file() and x.read_bytes() for x in folder.rglob("*")}


@pytest.fixture
def refused(run, tmp_path, no_figures):
    def refused(cause, source, *options, output="out_raw.fif", early=True):
        before = contents(tmp_path)
        status, text = run("clean", source, tmp_path / output, *options)
        assert status == 2, text
        assert cause in text.splitlines()[-1]
        assert not early or "Reading" not in text
        assert contents(tmp_path) == before

    return refused


@pytest.mark.parametrize("ending", ENDINGS)
def test_missing_empty_and_wrong_files(ending, refused, tmp_path):
    path = tmp_path / f"in_raw.{ending}"
    refused("does not exist", path)
    path.touch()
    refused("is empty", path)
    for content in (b"name,age\nA,3\n" * 99, np.random.default_rng(0).bytes(9999)):
        path.write_bytes(content)
        refused("damaged", path)


@pytest.mark.parametrize("share", [0.0001, 0.5, 0.99])
@pytest.mark.parametrize("ending", ENDINGS)
def test_cut_off_files(ending, share, refused, tmp_path):
    path = write(small_scan()[0], tmp_path / f"in_raw.{ending}")
    data = path.with_suffix(".eeg") if ending == "vhdr" else path
    os.truncate(data, int(share * data.stat().st_size) - (share == 0.99))
    refused("cut off", path)


def test_fif_cut_off_between_two_blocks(refused, tmp_path):
    path = write(noise(), tmp_path / "in_raw.fif")
    tail = path.read_bytes().rindex((300).to_bytes(4, "big") + (4).to_bytes(4, "big"))
    os.truncate(path, tail)  # before the tag of the last buffer of floats
    refused("cut off", path)


def test_brainvision_parts(refused, tmp_path):
    path = write(small_scan()[0], tmp_path / "in.vhdr")
    refused("Give " + str(path), path.with_suffix(".eeg"))
    edit(path.with_suffix(".vmrk"), "Mk2=Response,R128,", "Mk2=Response\n")
    refused("Mk2=Response", path)
    path.with_suffix(".eeg").write_bytes(b"")
    refused("in.eeg is empty", path)
    path.with_suffix(".eeg").unlink()
    refused("data file in.eeg", path)


def test_files_that_are_no_recording(refused, tmp_path):
    mne.make_fixed_length_epochs(noise()).save(tmp_path / "x-epo.fif")
    refused("not a continuous recording", tmp_path / "x-epo.fif")
    (tmp_path / "notes.docx").write_text("words")
    refused("BrainVision (.vhdr), EDF", tmp_path / "notes.docx")
    refused("mne-bcgica study", tmp_path)
    refused("too short", write(noise(20), tmp_path / "short_raw.fif"))


@pytest.mark.parametrize(("sample", "value"), [(0, np.nan), (20_000, np.inf)])
def test_nan(sample, value, refused, tmp_path):
    raw = small_scan()[0]
    raw[[4], sample] = value
    refused("NaN or infinite samples in T7", write(raw, tmp_path / "in_raw.fif"))


def test_nan_deep_in_a_long_file_without_a_scan(refused, tmp_path):
    raw = noise(1_100_000, 5000.0)
    raw[[1], 1_050_000] = np.nan
    path = write(raw, tmp_path / "in_raw.fif")
    refused("NaN or infinite samples in Pz", path, "--pulse", "none", early=False)


def test_nan_in_a_bad_channel_is_let_through(clean, tmp_path):
    raw = small_scan()[0]
    raw[[4], 500] = np.nan
    raw.info["bads"] = ["T7"]
    out = clean(write(raw, tmp_path / "in_raw.fif"))
    assert np.isfinite(out.drop_channels("T7").get_data()).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--pulse", "obs"], "invalid choice"),
        (["--sfreq", "fast"], "rate in Hz or 'keep'"),
        (["--sfreq", "0"], "50 Hz or more"),
        (["--sfreq", "nan"], "50 Hz or more"),
        (["--tr", "-2"], "seconds above 0"),
        (["--tr", "2000"], "in seconds"),
        (["--ecg", "heart"], "Its channels are: Fp1"),
        (["--volumes", "TREV"], "Response/R128"),
        (["--beats", "no-such-beats.txt"], "no-such-beats.txt does not exist"),
    ],
)
def test_bad_options(options, cause, refused, scan_file):
    refused(cause, scan_file, *options, early=False)


def test_eeglab_in_hdf5_says_what_to_install(refused, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "find_spec", lambda _: None)
    (tmp_path / "in.set").write_bytes(b"MATLAB 7.3 MAT-file")
    refused("pip install pymatreader", tmp_path / "in.set")


def test_bad_outputs(refused, scan_file, tmp_path):
    refused("does not exist. Create it", scan_file, output="nowhere/out_raw.fif")
    refused("does not exist", scan_file, "--report", tmp_path / "nowhere/x.html")
    refused("names no output format", scan_file, output="out.csv")
    refused("different names", scan_file, "--report", tmp_path / "out_raw.fif")
    (tmp_path / "folder.fif").mkdir()
    refused("is a folder", scan_file, "--overwrite", output="folder.fif")


@pytest.mark.parametrize("there", ["out.vhdr", "out.eeg", "out.vmrk", "out.vhdr.html"])
def test_nothing_is_replaced_unasked(there, refused, clean, tmp_path):
    source = write(noise(), tmp_path / "in_raw.fif")
    (tmp_path / there).write_text("mine")
    refused("--overwrite", source, output="out.vhdr")
    assert clean(source, name="out.vhdr").n_times == 2500


def test_the_input_is_never_written_to(refused, scan_file, tmp_path):
    cause = "never written to"
    refused(cause, scan_file, "--overwrite", output=scan_file.name)
    refused(cause, scan_file, "--overwrite", "--report", scan_file)
    (tmp_path / "link_raw.fif").symlink_to(scan_file)
    refused(cause, tmp_path / "link_raw.fif", "--overwrite", output=scan_file.name)
    # A header under a new name, whose data file has the name of the output's.
    header = write(noise(), tmp_path / "old.vhdr").rename(tmp_path / "new.vhdr")
    refused(cause, header, "--overwrite", output="old.vhdr")


def test_a_full_disk(refused, scan_file, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
        refused("too full: the output needs 4 MB", scan_file)

    def fill(path, *_):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(clean_module, "write_report", fill)
    refused("is full", scan_file, "--pulse", "none", output="out.vhdr", early=False)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Channels=2", "Channels=2000000000", "the limit is 2048"),
        ("Interval=4000.0", "Interval=0.001", "50 and 100000 Hz"),
        ("Interval=4000.0", "Interval=0", "SamplingInterval is 0"),
    ],
)
def test_limits(old, new, cause, refused, tmp_path):
    path = write(noise(), tmp_path / "in.vhdr")
    edit(path, old, new)
    refused(cause, path)


def test_too_large_a_beats_file(refused, scan_file, tmp_path):
    (tmp_path / "beats.txt").write_bytes(b"1\n" * 5_500_000)
    refused("the limit is 10 MB", scan_file, "--beats", tmp_path / "beats.txt")


def test_too_little_memory(refused, scan_file, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**8)
    refused("would need about 0.3 GB", scan_file)


def test_our_own_fault_is_told_from_the_users(run, scan_file, tmp_path, monkeypatch):
    monkeypatch.setattr(clean_module, "read_recording", lambda _: 1 / 0)
    status, text = run("clean", scan_file, tmp_path / "out.fif")
    assert (status, "--debug" in text) == (1, True)
    with pytest.raises(ZeroDivisionError):
        run("clean", scan_file, tmp_path / "out.fif", "--debug")


KILLED = """
import os, signal, sys
from mne_bcgica.cli import main
from mne_bcgica.workflow import clean
clean.write_report = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
main(sys.argv[1:])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_kill_9_leaves_no_output_and_the_next_run_tidies_up(clean, tmp_path):
    source = write(noise(), tmp_path / "in_raw.fif")
    arguments = ["clean", source, tmp_path / "out.vhdr", "--pulse", "none"]
    done = subprocess.run([sys.executable, "-c", KILLED, *arguments])
    assert done.returncode == -signal.SIGKILL
    assert list(tmp_path.glob(".*/out.eeg")), "it was killed with its samples written"
    assert not list(tmp_path.glob("out*"))
    clean(source, name="out.vhdr")
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("n_renames", range(4))
def test_a_header_never_stands_beside_parts_of_another_run(
    n_renames, tmp_path, monkeypatch
):
    targets = [tmp_path / f"x.{ending}" for ending in ("vhdr", "eeg", "vmrk", "html")]
    for path in targets:
        path.write_text("old")
    renames = iter([os.replace] * n_renames)
    monkeypatch.setattr(os, "replace", lambda *a: next(renames, lambda *_: 1 / 0)(*a))
    with pytest.raises(ZeroDivisionError), staging.staged(targets, True) as places:
        for place in places:
            place.write_text("new")
    assert not targets[0].exists()


def test_a_file_that_appears_during_the_work_is_not_replaced(tmp_path):
    target = tmp_path / "x.fif"
    with pytest.raises(FileExistsError), staging.staged([target], False) as (place,):
        place.write_text("ours")
        target.write_text("theirs")
    assert target.read_text() == "theirs"
