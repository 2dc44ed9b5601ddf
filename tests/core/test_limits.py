"""Free memory is that of the job or container, wherever its limit is set."""

from types import SimpleNamespace

import psutil
import pytest

from mne_bcgica.core import limits

JOB = "slurm/uid_7/job_42"
V1 = f"5:cpu,cpuacct:/\n4:memory:/{JOB}/step_0\n0::/\n"
NONE = 9223372036854771712  # how cgroup v1 spells "no limit"
GROUPS = {
    "no limit": ("0::/\n", {"memory.max": "max"}, 64e9),
    "container": ("0::/\n", {"memory.max": 9e9}, None),
    "nested": (
        f"0::/{JOB}/step_0\n",
        {
            f"{JOB}/step_0/memory.max": "max",
            f"{JOB}/memory.max": 20e9,
            f"{JOB}/memory.stat": f"anon {12 * 10**9}\nfile {7 * 10**9}\nshmem 0",
            "slurm/memory.max": 60e9,
        },
        8e9,
    ),
    "nested v1": (
        V1,
        {
            f"memory/{JOB}/step_0/memory.limit_in_bytes": NONE,
            f"memory/{JOB}/memory.limit_in_bytes": 20e9,
            f"memory/{JOB}/memory.stat": f"total_cache 5\ntotal_rss {13 * 10**9}",
        },
        7e9,
    ),
    "container v1": (V1, {"memory/memory.limit_in_bytes": 9e9}, None),
}


@pytest.mark.parametrize("case", GROUPS)
def test_control_groups(case, tmp_path, monkeypatch):
    own, files, expected = GROUPS[case]
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text if isinstance(text, str) else str(int(text)))
    monkeypatch.setattr(limits, "_CGROUP", tmp_path)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(
        psutil, "virtual_memory", lambda: SimpleNamespace(available=64e9)
    )
    expected = expected or 9e9 - psutil.Process().memory_info().rss
    assert limits.available_memory() == pytest.approx(expected, abs=1e7)
