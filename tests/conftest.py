import matplotlib
import mne
import pytest
from hypothesis import settings

import mne_bcgica as mb
from mne_bcgica.cli import main

matplotlib.use("agg")
mne.set_log_level("warning")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def no_figures(monkeypatch):
    """Leave out the steps' sections of the report, which take most of the time."""
    monkeypatch.setattr(mb.Transformer, "add_to_report", lambda *_: None)


@pytest.fixture
def run(capsys):
    """Run the command in this process; give its status and all that it printed."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        text = "".join(capsys.readouterr())
        assert "Traceback" not in text
        return status, text

    return run


@pytest.fixture
def clean(run, tmp_path, no_figures):
    """Clean a file with the command, and give the output."""

    def clean(source, *options, name="out_raw.fif"):
        status, text = run("clean", source, tmp_path / name, "--overwrite", *options)
        assert status == 0, text
        return mne.io.read_raw(tmp_path / name, preload=True, verbose="error")

    return clean


@pytest.fixture
def no_report(monkeypatch):
    """Leave a recording's report empty, where a test is about its other files."""
    monkeypatch.setattr(
        "mne_bcgica.workflow.clean.write_report", lambda path, *_: path.touch()
    )
