"""Files saved by release 0.1.0, and programs written against it, keep working."""

import functools
import importlib
import json
import pydoc

import mne
import numpy as np
import pytest

import mne_bcgica as mb
from tests.compat.released import (
    FOLDER,
    Demean,
    interface,
    outline,
    public_results,
    read_input,
    thinned,
)

SAVED = json.loads((FOLDER / "saved.json").read_text())
RELEASED = json.loads((FOLDER / "interface.json").read_text())
today = functools.cache(interface)
# Defaults that gave wrong results. The old value can still be asked for.
CORRECTED = {"KEYWORD_ONLY share='condition'": "KEYWORD_ONLY share='auto'"}


def assert_contains(now, then):
    """Later releases may add keys and columns, but not drop or change any."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_contains(now[key], value)
    else:
        assert now == then


def assert_gives_the_released_result(step, name):
    expected = np.load(FOLDER / "results.npz")[name].astype(float)
    error = thinned(step.transform(read_input(SAVED[name]["input"]))) - expected
    assert np.linalg.norm(error) < 1e-3 * np.linalg.norm(expected)  # 60 dB


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", SAVED)
def test_saved_step_opens_whole(name, saved_again, tmp_path):
    step = mb.read_transformer(FOLDER / f"{name}.h5")
    if saved_again:
        step.save(tmp_path / "again.h5")
        step = mb.read_transformer(tmp_path / "again.h5")
    assert type(step).__name__ == name.split("-")[0]
    assert_contains(outline(public_results(step)), SAVED[name]["fitted"])
    assert len(step.plot(show=False).axes) >= SAVED[name]["n_axes"]
    if not saved_again:
        step.add_to_report(report := mne.Report())
        assert "Methods" in "".join(report.html)
    assert_gives_the_released_result(step, name)


def test_unfitted_step_opens():
    step = mb.read_transformer(FOLDER / "unfitted.h5")
    assert step.ecg is False and not public_results(step)
    read_input("pulse").apply(step)
    assert step.changed_


@pytest.mark.parametrize("name", SAVED)
def test_a_new_fit_has_the_released_attributes(name):
    old = mb.read_transformer(FOLDER / f"{name}.h5")
    step = type(old)(**old.get_params(deep=False))
    step.fit_transform(read_input(SAVED[name]["input"]))
    for attribute, then in SAVED[name]["fitted"].items():
        if hasattr(value := getattr(step, attribute), "columns"):
            assert set(then) <= set(value.columns)


def test_a_users_own_step_keeps_the_contract(tmp_path):
    raw, step, report = read_input("mains"), Demean(), mne.Report()
    raw.apply(step, report=report)
    assert np.abs(raw.get_data().mean(axis=1)).max() < 1e-15
    assert "The means were subtracted." in "".join(report.html)
    step.save(tmp_path / "own.h5")
    read = mb.read_transformer(tmp_path / "own.h5")
    assert read._n_times_ == raw.n_times
    assert np.array_equal(read.levels_.means, step.levels_.means)


def assert_accepts(now, then):
    """Positions, names and defaults stay, and whatever is new is optional."""
    then = [CORRECTED.get(argument, argument) for argument in then]
    positional = [argument for argument in then if argument.startswith("POS")]
    assert now[: len(positional)] == positional
    assert set(then) <= set(now)
    assert all("=" in argument for argument in set(now) - set(then))


@pytest.mark.parametrize("name", RELEASED["names"])
def test_public_name(name):
    then, now = RELEASED["names"][name], today()["names"][name]
    assert_accepts(now["arguments"], then["arguments"])
    for member, arguments in then["members"].items():
        assert_accepts(now["members"][member], arguments)
    assert set(then["attributes"]) <= set(now["attributes"])
    home = importlib.import_module(then["module"])
    assert getattr(home, name.rpartition(".")[2]) is pydoc.locate(name)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags(command):
    for flag, then in RELEASED["flags"][command].items():
        now = today()["flags"][command][flag]
        assert now["default"] == then["default"]
        assert set(then["choices"]) <= set(now["choices"])
