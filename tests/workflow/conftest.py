import pytest

from tests.workflow.scans import small_scan


@pytest.fixture
def scan_file(tmp_path):
    small_scan()[0].save(tmp_path / "in_raw.fif")
    return tmp_path / "in_raw.fif"
