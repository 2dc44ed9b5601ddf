"""The transformer contract, on every transformer. Each method has a cases.py."""

import functools
import importlib
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import mne_bcgica as mb

CASES = [
    case
    for path in sorted(Path(__file__).parent.glob("*/cases.py"))
    for case in importlib.import_module(f"tests.{path.parent.name}.cases").CASES
]
every = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
cleaners = pytest.mark.parametrize(
    "case", [c for c in CASES if c.name != "LCPW"], ids=lambda case: case.name
)


@functools.cache
def _dressed(case, seed):
    inst = case.inst(seed)
    inst.info["bads"] = [inst.ch_names[1]]
    if isinstance(inst, mne.io.BaseRaw):
        inst.annotations.append(inst.first_time + 1.0, 0.25, "note")
    elif isinstance(inst, mne.BaseEpochs):
        inst.metadata = pd.DataFrame({"trial": np.arange(len(inst))})
    return inst


def make(case, seed=0):
    return _dressed(case, seed).copy()


@functools.cache
def fitted(case):
    step = case.step()
    return step, step.fit_transform(make(case))


def values(result):
    if isinstance(result, list):
        return np.array([estimate.data for estimate in result])
    return result.get_data()


def assert_same(result, expected, tolerance=1e-7):
    expected = values(expected)
    assert_allclose(values(result), expected, 0, tolerance * np.abs(expected).max())


def test_every_transformer_has_a_case():
    public = {getattr(mb, name) for name in mb.__all__}
    classes = {
        c for c in public if isinstance(c, type) and issubclass(c, mb.Transformer)
    }
    assert classes - {mb.Transformer} == {type(case.step()) for case in CASES}


@every
def test_fit_then_transform_leaves_the_input(case):
    inst, step = make(case), case.step()
    with pytest.raises(NotFittedError):
        step.transform(inst)
    assert step.fit(inst) is step
    assert_same(step.transform(inst), fitted(case)[1])
    assert_array_equal(inst.get_data(), make(case).get_data())


@every
def test_is_a_scikit_learn_estimator(case):
    step, expected = fitted(case)
    twin = clone(step)
    assert twin.get_params().keys() == step.get_params().keys()
    assert not [name for name in vars(twin) if name.endswith("_")]
    assert repr(twin).startswith(type(step).__name__)
    assert_same(make_pipeline(twin).fit_transform(make(case)), expected)


@cleaners
def test_changes_the_data_and_keeps_the_rest(case):
    inst, out = make(case), fitted(case)[1]
    assert type(out) is type(inst)
    assert np.isfinite(out.get_data()).all()
    assert not np.array_equal(out.get_data(), inst.get_data())
    assert_array_equal(out.get_data(picks=[1]), inst.get_data(picks=[1]))
    assert mne.utils.object_diff(out.info, inst.info) == ""
    assert_array_equal(out.times, inst.times)
    if isinstance(inst, mne.io.BaseRaw):
        assert out.first_samp == inst.first_samp
        assert set(inst.annotations.onset) <= set(out.annotations.onset)
    elif isinstance(inst, mne.BaseEpochs):
        assert_array_equal(out.events, inst.events)
        assert out.metadata.equals(inst.metadata)


@cleaners
def test_apply_fits_anew_unless_the_user_fitted(case):
    step, inst = case.step(), make(case)
    step.apply(make(case, seed=1))
    assert inst.apply(step) is inst
    assert_same(inst, fitted(case)[1])

    other = make(case, seed=1)
    expected = step.fit(make(case)).transform(other)
    assert_same(mb.apply(other, step), expected)


def test_lcpw_in_place_keeps_the_rest():
    """Its transform gives sources, so the cleaners' tests do not cover its apply."""
    (case,) = (case for case in CASES if case.name == "LCPW")
    inst, out = make(case), make(case).apply(case.step())
    assert_same(make(case).apply(case.step().fit(inst)), out)
    assert not np.array_equal(out.get_data(), inst.get_data())
    assert_array_equal(out.get_data(picks=[1]), inst.get_data(picks=[1]))
    assert mne.utils.object_diff(out.info, inst.info) == ""
    assert out.metadata.equals(inst.metadata)


@every
def test_saved_step_gives_the_same(case, tmp_path):
    step, expected = fitted(case)
    step.save(tmp_path / "step.h5")
    read = mb.read_transformer(tmp_path / "step.h5")
    assert type(read) is type(step)
    assert {name for name in vars(step) if name.endswith("_")} <= {
        *step._saved.values()
    }
    assert {name for name in vars(step) if name.endswith("_")} <= vars(read).keys()
    assert_same(read.transform(make(case)), expected)


@every
def test_plot_and_report(case):
    step, report = fitted(case)[0], mne.Report()
    assert isinstance(step.plot(show=False), Figure)
    step.add_to_report(report)
    assert any("<img" in html for html in report.html)


@cleaners
def test_channels_are_matched_by_name(case):
    step, expected = fitted(case)
    inst = make(case)
    out = step.transform(inst.reorder_channels(inst.ch_names[::-1]))
    assert_same(out.reorder_channels(expected.ch_names), expected, case.tolerance)


@cleaners
@settings(max_examples=2)
@given(exponent=st.sampled_from([-3, 2]), data=st.data())
def test_scale_and_channel_order_do_not_matter(case, exponent, data):
    inst, expected = make(case), fitted(case)[1]
    inst.reorder_channels(data.draw(st.permutations(inst.ch_names)))
    inst.apply_function(lambda x: x * 2.0**exponent, picks="all")
    out = case.step().fit_transform(inst).reorder_channels(expected.ch_names)
    out.apply_function(lambda x: x / 2.0**exponent, picks="all")
    assert_same(out, expected, case.tolerance)


@cleaners
def test_data_on_disk_are_loaded_as_needed(case, tmp_path):
    inst = make(case)
    if isinstance(inst, mne.Evoked):
        return assert_same(inst.apply(case.step()), fitted(case)[1])
    raw = isinstance(inst, mne.io.BaseRaw)
    path = tmp_path / ("x_raw.fif" if raw else "x-epo.fif")
    inst.save(path, fmt="double")
    lazy = (mne.io.read_raw_fif if raw else mne.read_epochs)(path, preload=False)
    out = case.step().fit(lazy).transform(lazy)
    assert not lazy.preload
    assert_same(out, fitted(case)[1], case.tolerance)
    assert_same(lazy.apply(case.step()), out)


@every
def test_bad_input_is_named_and_nothing_is_lost(case):
    with pytest.raises(TypeError, match="but got ndarray"):
        case.step().fit(np.zeros((3, 100)))
    inst = make(case)
    inst.apply_function(lambda x: x * np.nan, picks=[2])
    before = inst.get_data().copy()
    step = case.step()
    with pytest.raises(ValueError, match=f"NaN.*{inst.ch_names[2]}"):
        step.apply(inst)
    assert_array_equal(inst.get_data(), before)
