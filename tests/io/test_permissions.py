"""An output ends with the rights of any new file in its folder."""

import os
import struct
import sys

import pytest

import mne_bcgica as mb
from tests.workflow.scans import noise, write

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Linux's access rights")
# Linux's form of u::rwx,g::r-x,g:4242:rw-,m::rwx,o::---, as (tag, rights, id).
ENTRIES = [(1, 7, -1), (4, 5, -1), (8, 6, 4242), (16, 7, -1), (32, 0, -1)]
ACL = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *x) for x in ENTRIES)


def rights(path):
    lists = [x for x in os.listxattr(path) if "acl" in x]
    return (
        path.stat().st_mode,
        path.stat().st_gid,
        [os.getxattr(path, x) for x in lists],
    )


@pytest.fixture(params=[0o002, 0o027])
def umask(request):
    before = os.umask(request.param)
    yield
    os.umask(before)


@pytest.mark.parametrize("sharing", ["none", "group", "access list"])
def test_outputs_have_the_rights_of_a_new_file(sharing, umask, clean, tmp_path):
    (lab := tmp_path / "lab").mkdir()
    try:
        if sharing == "group":
            os.chown(lab, -1, max({*os.getgroups()} - {os.getgid()}, default=4242))
            lab.chmod(0o2775)
        elif sharing == "access list":
            os.setxattr(lab, "system.posix_acl_default", ACL)
    except OSError as error:
        pytest.skip(f"cannot share a folder by {sharing} here: {error}")
    source = write(noise(), tmp_path / "in_raw.fif")
    clean(source, "--pulse", "none", "--events", lab / "x.tsv", name="lab/x.vhdr")
    mb.BCGCleaner().save(lab / "step.h5")
    (lab / "ordinary").touch()
    assert [rights(path) for path in lab.iterdir()] == [rights(lab / "ordinary")] * 7
