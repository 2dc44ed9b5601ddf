"""Small scanner recordings, and ways to write them that are not the package's own."""

import functools

import mne
import numpy as np
import pybv
from pyedflib import highlevel

import mne_bcgica as mb

NAMES = ["Fp1", "Fp2", "F7", "F8", "T7", "T8", "Cz", "P3", "P4", "O1", "O2", "Fz"]


@functools.cache
def _simulate(seed, duration):
    raw, truth = mb.simulation.simulate_scan(duration, 1000.0, NAMES, seed)
    # On an amplifier's grid, so that every format can hold the very same numbers.
    raw.apply_function(lambda x: np.round(x / 5e-7) * 5e-7, picks="all")
    return raw, truth.resample(250.0)


def small_scan(seed=0, duration=40.0):
    """Give a recording at 1 kHz, and its truth at 250 Hz."""
    return [item.copy() for item in _simulate(seed, duration)]


def to_brainvision(raw, path, fmt="binary_int16"):
    sfreq = raw.info["sfreq"]
    events = [
        {"onset": round(onset * sfreq), "description": 128, "type": "Response"}
        for onset in raw.annotations.onset - raw.first_time
    ]
    data = raw.get_data()
    pybv.write_brainvision(
        # pybv rounds whole numbers towards zero.
        data=data + 1e-9 * np.sign(data) * (fmt == "binary_int16"),
        sfreq=sfreq,
        ch_names=raw.ch_names,
        fname_base=path.stem,
        folder_out=path.parent,
        events=events,
        resolution=0.5,
        fmt=fmt,
        overwrite=True,
    )
    return path


def _to_bdf(raw, path):
    headers = highlevel.make_signal_headers(
        raw.ch_names, "uV", raw.info["sfreq"], -400_000, 400_000, -8_000_000, 8_000_000
    )
    notes = [[x["onset"], x["duration"], x["description"]] for x in raw.annotations]
    levels = np.round(2e7 * raw.get_data()).astype("i4")
    highlevel.write_edf(
        str(path), levels, headers, {"annotations": notes}, digital=True
    )


def write(raw, path):
    """Write a recording in the format of its extension."""
    if path.suffix == ".vhdr":
        return to_brainvision(raw, path)
    if path.suffix in (".fif", ".gz"):
        raw.save(path, verbose="error")
    elif path.suffix == ".bdf":
        _to_bdf(raw, path)
    else:
        limits = (-32767 * 0.5, 32767 * 0.5) if path.suffix == ".edf" else "auto"
        mne.export.export_raw(path, raw, physical_range=limits, verbose="error")
    return path


def edit(path, old, new, encoding="utf-8"):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_bytes(text.replace(old, new).encode(encoding))


def noise(n_times=2500, sfreq=250.0, names=("Cz", "Pz"), types="eeg"):
    data = 2e-5 * np.random.default_rng(0).standard_normal((len(names), n_times))
    return mne.io.RawArray(data, mne.create_info(list(names), sfreq, types))
