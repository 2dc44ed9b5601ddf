"""The command from end to end, and its report."""

import os
import re
import shutil
import subprocess
import sys

import mne
import numpy as np
import pytest

import mne_bcgica as mb
from mne_bcgica.workflow import clean_file
from tests.recordings import data_path, read
from tests.workflow.scans import noise, small_scan, write

# What the command does must not need these.
WITHOUT_EXTRAS = """
import runpy, sys
sys.modules.update(dict.fromkeys(["dask", "distributed", "mne_bids", "cupy"]))
runpy.run_module("mne_bcgica", run_name="__main__")
"""


def command(*arguments, folder=None):
    line = [sys.executable, "-c", WITHOUT_EXTRAS, *arguments]
    return subprocess.run(line, cwd=folder, capture_output=True, text=True)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    (folder / "demo").mkdir()
    for name in ("demo_clean_raw.fif", "demo_report.html", "demo_scan_raw.fif"):
        (folder / "demo" / name).write_text("from an earlier demo")
    done = command("demo", folder=folder)
    assert (done.returncode, done.stderr.count("Warning")) == (0, 0), done.stderr
    return folder, done.stdout


@pytest.fixture(scope="module")
def open_page():
    """Open a file in headless Chromium; give the page and its console's errors."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        program = None
    if program is None:
        required = os.environ.get("MNE_BCGICA_REQUIRE_DATA")
        (pytest.fail if required else pytest.skip)("needs playwright, chromium on PATH")

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)

        def open_page(path):
            # Offline, so that anything which the page would fetch is an error.
            page, errors = browser.new_page(offline=True), []
            page.on("console", lambda x: x.type == "error" and errors.append(x.text))
            page.on("pageerror", lambda error: errors.append(str(error)))
            page.goto(path.as_uri())
            return page, errors

        yield open_page
        browser.close()


def test_demo_prints_its_report_and_a_true_score(demo):
    folder, text = demo
    before, after = map(float, re.findall(r"SNR \w+: (\S+) dB", text))
    cleaned, truth = (
        mne.io.read_raw(folder / f"demo/demo_{name}_raw.fif")
        for name in ("clean", "truth")
    )
    assert before < -10
    assert 8 < after == pytest.approx(mb.metrics.snr(cleaned, truth), abs=0.06)
    assert (folder / re.search("Report: (.*)", text)[1]).stat().st_size > 500_000
    assert (folder / re.search("Picture: (.*)", text)[1]).stat().st_size < 100_000


def test_the_demo_report_in_a_browser(demo, open_page):
    page, errors = open_page(demo[0] / "demo/demo_report.html")
    loaded = page.evaluate("[...document.images].map(x => x.naturalWidth > 0)")
    assert len(loaded) > 10
    assert all(loaded)
    assert errors == []
    text = page.inner_text("#content")
    titles = [
        *("No sign of trouble", "Traces before", "Spectra before", "Volume timing"),
        *(
            "Beat intervals",
            "Beat-locked average",
            "Methods paragraph",
            mne.__version__,
        ),
    ]
    places = [text.index(title) for title in titles]
    assert places == sorted(places)


def test_names_stay_text_in_the_report(open_page, tmp_path):
    attack = "<img src=x onerror=throw(1)>$^$"
    raw = small_scan()[0].rename_channels({"Fp1": attack, "Fp2": "<script>"})
    raw.annotations.rename({"Response/R128": attack})
    raw.info["bads"] = ["<script>"]
    source = write(raw, tmp_path / ("in.fif" if os.name == "nt" else f"{attack}.fif"))
    outcome = clean_file(source, tmp_path / "out.vhdr", volumes=attack)
    assert "could not be drawn" not in " ".join(outcome.warnings)
    page, errors = open_page(outcome.report)
    assert errors == []
    assert page.locator("img[src=x]").count() == 0
    assert attack in page.inner_text("#content")
    assert "(<script>)" in page.inner_text("#content")


def test_the_scan_scene_with_no_options(clean):
    out = clean(data_path("scenes/scan.vhdr"))
    truth = read("scenes/scan-truth_raw.fif.gz")
    assert mb.metrics.snr(out, truth) > 12.5
    assert mb.metrics.correlation(out, truth) > 0.96


def test_the_real_ecg_loses_its_gradient_and_has_no_eeg(run, no_figures, tmp_path):
    source = data_path("scanner/ecg-during-epi_raw.fif")
    status, text = run("clean", source, tmp_path / "out_raw.fif")
    assert status == 0
    assert "TR 2.000 s" in text
    for said in (text, (tmp_path / "out_raw.fif.html").read_text("utf-8")):
        assert "There is no EEG to clean of pulse" in said

    def scan_over_rest(path):
        raw = mne.io.read_raw(path, preload=True).filter(30, 100, picks="all")
        return raw.get_data(tmin=33, tmax=876).std() / raw.get_data(tmin=880).std()

    assert scan_over_rest(tmp_path / "out_raw.fif") < 1.5 < 5 < scan_over_rest(source)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--pulse", "ica"], "with BCGICA"),
        (["--pulse", "average"], "with AverageSubtraction"),
        (["--pulse", "none"], "left as it is"),
        (["--ecg", "none"], "heartbeats from the EEG"),
        (["--volumes", "R128", "--tr", "2", "--sfreq", "125"], "from 1000 to 125 Hz"),
        (["--sfreq", "2000", "--pulse", "none"], "stays 1000 Hz"),
    ],
)
def test_options(options, said, run, no_figures, scan_file, tmp_path):
    page = tmp_path / "my report.h5"
    status, text = run(
        "clean", scan_file, tmp_path / "o.fif", "--report", page, *options
    )
    assert (status, said in text) == (0, True), text
    assert page.read_text("utf-8").startswith("<!DOCTYPE html>")
    assert {path.name for path in tmp_path.iterdir()} == {
        scan_file.name,
        page.name,
        "o.fif",
    }


def test_an_ecg_with_an_odd_name_is_not_cleaned_as_eeg(clean, tmp_path):
    source = write(small_scan()[0].rename_channels({"ECG": "32"}), tmp_path / "in.vhdr")
    kept = clean(source, "--pulse", "none").get_data("32")
    assert np.array_equal(clean(source, "--ecg", "32").get_data("32"), kept)


def test_the_verdict_doubts_what_is_not_eeg(no_figures, tmp_path):
    burst = noise()
    burst[:, :100] = 1e-3 * np.sin(np.arange(100)) * [[1], [-1]]
    for raw, cause in (
        (noise().rescale(100), "far larger than EEG"),
        (noise().rescale(0), "Every EEG channel is flat"),
        (burst, "usual size near 0 s"),
    ):
        raw.save(tmp_path / "in_raw.fif", overwrite=True)
        with pytest.warns(RuntimeWarning, match=cause):
            outcome = clean_file(
                tmp_path / "in_raw.fif",
                tmp_path / "o.fif",
                pulse="none",
                overwrite=True,
            )
        assert outcome.verdict == "Check this result: 1 warning."
        assert cause in outcome.report.read_text("utf-8")


def test_a_figure_that_fails_does_not_cost_the_data(scan_file, tmp_path, monkeypatch):
    monkeypatch.setattr(mb.Transformer, "add_to_report", lambda *_: 1 / 0)
    outcome = clean_file(scan_file, tmp_path / "o.fif", pulse="none")
    assert outcome.output.exists()
    assert "could not be drawn" in outcome.report.read_text("utf-8")
    assert "No sign of trouble" not in outcome.report.read_text("utf-8")


def test_info_help_and_version(run):
    status, text = run("info")
    assert (status, mne.__version__ in text, "GPU" in text) == (0, True, True)
    assert run("--version") == (0, f"mne-bcgica {mb.__version__}\n")
    assert run("clean", "--help")[0] == 0
    assert run()[0] == 2


def test_study_says_what_to_install(tmp_path):
    done = command("study", tmp_path, tmp_path / "out")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "mne-bcgica[study]" in done.stderr
