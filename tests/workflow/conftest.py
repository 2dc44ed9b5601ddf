import pytest
from distributed import LocalCluster

from mne_bcgica.workflow import clean_study
from tests.workflow.scans import noise, small_scan
from tests.workflow.studies import LOOPBACK, add_recording


@pytest.fixture
def scan_file(tmp_path):
    small_scan()[0].save(tmp_path / "in_raw.fif")
    return tmp_path / "in_raw.fif"


@pytest.fixture(scope="module")
def threads():
    """The address of a scheduler whose one worker lives in this process."""
    with LocalCluster(
        n_workers=1, threads_per_worker=2, processes=False, memory_limit=0, **LOOPBACK
    ) as local:
        yield local.scheduler_address


@pytest.fixture
def study(threads, tmp_path, no_report):
    """Three short recordings, and a function that gives which ones a run cleaned."""
    root, out = tmp_path / "bids", tmp_path / "out"
    root.mkdir()
    paths = [add_recording(root, subject, noise()) for subject in ("01", "02", "03")]

    def redone(**options):
        table = clean_study(root, out, scheduler=threads, **{"pulse": "none"} | options)
        assert "failed" not in table.status.tolist(), table.messages.tolist()
        return sorted(name[4:6] for name in table.recording[~table.up_to_date])

    return root, out, paths, redone
