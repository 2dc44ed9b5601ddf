"""What a release promised, and how to record it.

Run as a script on release 0.1.0 (commit d01e589), this writes the folder ``0.1.0``:
each step as that release saved it, its input and its result, and the public interface.
Never write that folder with later code.
"""

import argparse
import inspect
import json
import re
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pandas as pd

import mne_bcgica as mb
from mne_bcgica import cli
from mne_bcgica.core.report import Panel
from mne_bcgica.core.store import storable
from mne_bcgica.core.transformer import Change

FOLDER = Path(__file__).with_name("0.1.0")
NAMES = ["Fp1", "Fp2", "C3", "C4", "T7", "T8", "O1", "O2"]
THINNING = 7  # only every seventh value of a result is kept


@storable
@dataclass
class Levels:
    """A user's own record."""

    means: np.ndarray


class Demean(mb.Transformer):
    """A user's own step, written as the manual of 0.1.0 says."""

    _kinds = ("Raw", "Epochs")

    def __init__(self, gain=1.0):
        self.gain = gain

    def _fit(self, inst):
        self.levels_ = Levels(inst.get_data().mean(axis=-1, keepdims=True))
        self._n_times_ = len(inst.times)

    def _transform(self, inst):
        data = inst.get_data() - self.gain * self.levels_.means
        return Change(np.arange(len(inst.ch_names)), data)

    def _panels(self):
        return [Panel("Means", lambda fig: fig.subplots().plot(self.levels_.means))]

    def _summary(self):
        return {"Samples": self._n_times_}

    def _methods(self):
        return "The means were subtracted."


class CountingMuscleCleaner(mb.MuscleCleaner):
    """A user's extension of one of our steps."""

    def _fit_transform(self, inst):
        self.n_times_ = len(inst.times)
        return super()._fit_transform(inst)


def read_input(name):
    if (path := FOLDER / f"{name}-epo.fif.gz").exists():
        return mne.read_epochs(path, verbose="error")
    return mne.io.read_raw(FOLDER / f"{name}_raw.fif.gz", preload=True, verbose="error")


def thinned(result):
    """Give some of the values of a transform's result."""
    if isinstance(result, list):
        return np.ravel([estimate.data for estimate in result])[::THINNING]
    return result.get_data().ravel()[::THINNING]


def public_results(step):
    return {k: v for k, v in vars(step).items() if k.endswith("_") and k[0] != "_"}


def outline(value):
    """Reduce a fitted attribute to JSON that shows a loss or a change."""
    if isinstance(value, np.ndarray | np.generic):
        return {"shape": list(value.shape), "sum": f"{np.abs(value).sum():.6g}"}
    if isinstance(value, pd.DataFrame):
        return {name: [str(cell) for cell in value[name]] for name in value}
    if isinstance(value, dict):
        return {name: outline(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [outline(item) for item in value]
    if isinstance(value, bool | int | float | str | None):
        return value
    fields = ("data", "onset", "sources", "unmixing_matrix_", "order", "mains", "means")
    return {
        name: outline(getattr(value, name)) for name in fields if name in dir(value)
    }


def interface():
    """Give each public name's module and arguments, and each command's flags."""
    names = {}
    for module in (mb, mb.metrics, mb.simulation, mb.workflow):
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                names[f"{module.__name__}.{name}"] = _describe(item)
    parser = cli._parser()
    (commands,) = (
        a.choices for a in parser._actions if isinstance(a, argparse._SubParsersAction)
    )
    flags = {name: _flags(p) for name, p in {"": parser, **commands}.items()}
    return {"names": names, "flags": flags}


def _describe(item):
    members = vars(mb.Transformer) | vars(item) if _is_step(item) else vars(item)
    documented = re.search(r"Attributes\n-+\n(.*?)(\n\n|$)", inspect.getdoc(item), re.S)
    attributes = (
        re.findall(r"^(\w[\w, ]*) :", documented[1], re.M) if documented else []
    )
    return {
        "module": item.__module__,
        "arguments": _arguments(item),
        "members": {
            name: _arguments(member) if callable(member := getattr(item, name)) else []
            for name in members
            if inspect.isclass(item) and name[0] != "_" and "_request" not in name
        },
        "attributes": [name for line in attributes for name in line.split(", ")],
    }


def _is_step(item):
    return inspect.isclass(item) and issubclass(item, mb.Transformer)


def _arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in parameters
    ]


def _flags(parser):
    return {
        flag: {"default": action.default, "choices": list(action.choices or [])}
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def _scenes():
    """Give the inputs by name, and a forward model with two clusters."""
    sim = mb.simulation
    eeg = sim.simulate_eeg(14, 250, NAMES[2:5], random_state=0)
    scan = sim.add_gradient(eeg, 1.0, n_slices=17, start=2.0, random_state=0)
    eeg = sim.simulate_eeg(26, 100, NAMES, random_state=0)
    pulse = sim.add_pulse(eeg, random_state=0)
    eeg = sim.simulate_eeg(10, 160, NAMES, random_state=0)
    muscle = sim.add_muscle(eeg, random_state=0)[0]
    hum = 3e-5 * np.sin(2 * np.pi * 50 * eeg.times + np.arange(8)[:, None])
    mains = mne.io.RawArray(eeg.get_data() + hum, eeg.info)

    eeg = sim.simulate_eeg(19.2, 100, NAMES[:5], random_state=0)
    codes = np.c_[80 * np.arange(24), np.zeros(24, int), np.arange(24) % 2 + 1]
    noise = mne.EpochsArray(np.hsplit(eeg.get_data(), 24), eeg.info, codes, tmin=-0.3)
    trials = sim.add_responses(noise, snr=6.0, random_state=0)[0]
    meg = sim.simulate_phantom(None, 4, 0.8, interference=1.0, random_state=0)[0]
    meg.pick("mag").resample(100).shift_time(-0.3)
    meg.get_data(copy=False)[..., meg.times > 0] *= 3

    eeg = sim.simulate_eeg(36, 40, None, random_state=0).pick(range(0, 31, 2))
    rhythms = mne.make_fixed_length_epochs(eeg.filter(8, 13), 6.0, preload=True)
    grid = np.array([[x, y, 0.09] for x in (-3e-2, 3e-2) for y in (0, 1e-2, 2e-2)])
    src = mne.setup_volume_source_space(pos={"rr": grid, "nn": grid / 0.1})
    src.info.clear()  # it names the working folder
    sphere = mne.make_sphere_model((0, 0.015, 0.045), 0.095)
    forward = mne.make_forward_solution(rhythms.info, None, src, sphere)
    for holder in (forward["info"], forward["src"].info):
        for key in ("working_dir", "command_line"):
            holder.pop(key, None)
    rhythms = sim.add_rhythms(rhythms.shift_time(-3), forward, [1, 4], random_state=0)[
        0
    ]
    clusters = [mb.Cluster(np.arange(3), "left"), mb.Cluster(np.arange(3, 6), "right")]
    inputs = {"scan": scan, "pulse": pulse, "muscle": muscle, "mains": mains}
    return (
        inputs | {"trials": trials, "meg": meg, "rhythms": rhythms},
        forward,
        clusters,
    )


def _write():
    mne.set_log_level("error")
    FOLDER.mkdir()
    inputs, forward, clusters = _scenes()
    for name, inst in inputs.items():
        ending = "-epo" if isinstance(inst, mne.BaseEpochs) else "_raw"
        inst.save(FOLDER / f"{name}{ending}.fif.gz")
    steps = {
        "GradientCleaner": (mb.GradientCleaner(), "scan"),
        "BCGCleaner": (mb.BCGCleaner(), "pulse"),
        "BCGICA": (mb.BCGICA(), "pulse"),
        "AverageSubtraction": (mb.AverageSubtraction(), "pulse"),
        "BayesDenoiser": (mb.BayesDenoiser(n_particles=32), "trials"),
        "BayesDenoiser-sss": (mb.BayesDenoiser(model="stationary", space="sss"), "meg"),
        "TDSEP": (mb.TDSEP(), "mains"),
        "MuscleCleaner": (mb.MuscleCleaner(), "muscle"),
        "NModeSVD": (mb.NModeSVD((1, 4, 4)), "muscle"),
        "LCPW": (mb.LCPW(forward, clusters), "rhythms"),
        "Demean": (Demean(0.5), "mains"),
        "CountingMuscleCleaner": (CountingMuscleCleaner(), "muscle"),
    }
    results, saved = {}, {}
    for name, (step, scene) in steps.items():
        results[name] = thinned(step.fit_transform(read_input(scene))).astype("f4")
        n_axes = len(step.plot(show=False).axes)  # and a pulse step runs its checks
        step.save(FOLDER / f"{name}.h5")
        fitted = outline(public_results(mb.read_transformer(FOLDER / f"{name}.h5")))
        saved[name] = {"input": scene, "n_axes": n_axes, "fitted": fitted}
    mb.BCGCleaner(ecg=False).save(FOLDER / "unfitted.h5")
    np.savez_compressed(FOLDER / "results.npz", **results)
    for name, content in (("saved", saved), ("interface", interface())):
        (FOLDER / f"{name}.json").write_text(json.dumps(content, indent=1) + "\n")


if __name__ == "__main__":
    _write()
