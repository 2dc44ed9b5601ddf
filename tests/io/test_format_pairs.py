"""From any format to any other, each thing comes through or is named in a note.

The outputs are read by MNE, SciPy and pyedflib, never by this package.
"""

import mne
import numpy as np
import pyedflib
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from mne.io.constants import FIFF
from numpy.testing import assert_allclose
from scipy.io import loadmat

from mne_bcgica.workflow import clean_file
from tests.io.labs import LEVEL, UNITS, WRITERS, labs, wave

JOINS = {"fif": "EDGE boundary", "vhdr": "New Segment/", "set": "boundary"}
JOINS["edf"] = JOINS["fif"]
FIFF_UNITS = {"µS": FIFF.FIFF_UNIT_S, "°C": FIFF.FIFF_UNIT_CEL, "mV": FIFF.FIFF_UNIT_V}


@pytest.mark.parametrize("source", WRITERS)
@settings(
    max_examples=8,
    phases=[Phase.generate],  # shrinking would take minutes
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(data=st.data())
def test_nothing_is_lost_without_a_note(source, tmp_path, no_report, data):
    lab = data.draw(labs(whole_seconds=source in ("edf", "bdf")))
    rate = data.draw(st.sampled_from([250.0, "keep"]))
    for old in tmp_path.iterdir():
        old.unlink()
    WRITERS[source](lab, path := tmp_path / f"in_raw.{source}")
    for target in JOINS:
        output = tmp_path / f"out_raw.{target}"
        outcome = clean_file(path, output, pulse="none", sfreq=rate)
        notes, out = " ".join(outcome.notes), mne.io.read_raw(output, verbose="error")
        sfreq = lab.sfreq if rate == "keep" else min(rate, lab.sfreq)
        assert out.info["sfreq"] == pytest.approx(sfreq, rel=1e-15)
        if source == target == "set":  # the codes stay as EEGLAB shows them
            out.load_data().apply_function(lambda x: np.round(1e6 * x), "Status")
        if target == "set":
            add_fields(out, output)
        check_samples(lab, out, notes)
        check_markers(lab, out, notes, target, source in ("fif", "set"))
        if source != "set":  # which has no place for units or filters
            check_unit(lab, out, notes, output)
            filters = out.info["highpass"], out.info["lowpass"]
            assert np.allclose(filters, lab.filters) or "filter settings" in notes
            assert target == "set" or "filter settings" not in notes
        if target == "edf":
            check_with_pyedflib(out, output)


def add_fields(out, path):
    """MNE does not read the fields of EEGLAB's events."""
    events = {x["type"]: x for x in loadmat(path, simplify_cells=True)["event"]}
    for name, extras in zip(
        out.annotations.description, out.annotations.extras, strict=True
    ):
        if np.size(rt := events[name].get("rt", [])):
            extras["rt"] = rt


def check_samples(lab, out, notes):
    exact = lab.n_times * out.info["sfreq"] / lab.sfreq
    assert abs(out.n_times - exact) < 1 or "padded" in notes
    edges = [[0], [lab.n_times], [lab.join or 0]]
    far = (out.times < np.divide(edges[1], lab.sfreq)) & (
        np.abs(out.times - np.divide(edges, lab.sfreq)).min(axis=0) > 0.3
    )
    assert_allclose(1e6 * out.get_data("Cz")[0, far], wave(out.times[far]), atol=0.1)
    events = mne.find_events(out, "Status", verbose="error")
    assert events[:, 2].tolist() == [lab.idle + code for code in lab.codes]
    onsets = 0.2 + 0.3 * np.arange(len(events))
    assert_allclose(out.times[events[:, 0]], onsets, atol=1.01 / out.info["sfreq"])


def check_markers(lab, out, notes, target, has_fields):
    step, found = 1 / out.info["sfreq"], {}
    for marker in out.annotations:
        name = marker["description"].removeprefix("Comment/")
        assert name not in found
        found[name] = marker
    for sample, length, name, rt in lab.markers:
        marker = found.pop(name)
        slack = step / 2 if "marker times" in notes else 0
        assert marker["onset"] == pytest.approx(sample / lab.sfreq, abs=slack + 1e-5)
        assert marker["duration"] == pytest.approx(length / lab.sfreq, abs=step)
        if has_fields and marker["extras"].get("rt") != rt:
            assert target in ("vhdr", "edf")
            assert "rt" in notes.partition("extra fields (")[2].partition(")")[0]
    if lab.join:
        join = found.pop(JOINS[target])
        assert join["onset"] == pytest.approx(lab.join / lab.sfreq, abs=0.51 * step)
        assert (target == "edf") == ("joins" in notes)
    # A FIF file keeps the input's own name for a join as well.
    spare = set(JOINS.values()) if target == "fif" and lab.join else set()
    assert found.keys() <= spare | ({"BAD_ACQ_SKIP"} if "padded" in notes else set())


def check_unit(lab, out, notes, path):
    size, _, edf_name = UNITS[lab.unit]
    level, channel = np.median(out.get_data("Probe")), out.info["chs"][1]
    match path.suffix:
        case ".fif":
            assert channel["unit"] == FIFF_UNITS[lab.unit]
            level *= 10.0 ** channel["unit_mul"]
        case ".vhdr":
            assert out._orig_units["Probe"] in (lab.unit, "µV") or (
                f"Probe,,1,{lab.unit}" in path.read_text("utf-8")
            )
        case ".edf" if lab.unit != "mV":
            with pyedflib.EdfReader(str(path)) as edf:
                assert edf.getPhysicalDimension(1) == edf_name
                level = size * np.median(edf.readSignal(1))
        case ".set" if lab.unit != "mV":
            factor = notes.partition(f"Probe in {lab.unit} × ")[2].partition(",")[0]
            level *= size * 1e6 / float(factor)
    assert level == pytest.approx(LEVEL * size, rel=1e-3)


def check_with_pyedflib(out, path):
    with pyedflib.EdfReader(str(path)) as edf:
        assert edf.getSignalLabels() == out.ch_names
        assert edf.getSampleFrequency(0) == pytest.approx(out.info["sfreq"])
        assert_allclose(edf.readSignal(0), 1e6 * out.get_data("Cz")[0], atol=1e-6)
        onsets, _, names = edf.readAnnotations()
    assert sorted(names) == sorted(out.annotations.description)
    assert_allclose(np.sort(onsets), out.annotations.onset, atol=1e-5)
