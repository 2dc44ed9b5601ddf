"""Dipole fits on helmets that MNE cannot take as they come."""

import mne
import numpy as np
import pytest

import mne_bcgica as mb
from mne_bcgica.core.coils import fit_sphere
from tests.recordings import read

OFFSET = np.array([0.0, 0.02, 0.06])


def with_phantom(name):
    """Give a real file whose MEG is a phantom, and the helmet's centre."""
    raw = read(f"meg/{name}").crop(0, 1)
    meg = mne.pick_types(raw.info, meg=True, ref_meg=False)
    trial, _ = mb.simulation.simulate_phantom(
        raw.info, 1, raw.duration, OFFSET, 0.0, 0.1, random_state=0
    )
    raw[meg, :] = trial.get_data()[0]
    return raw, fit_sphere(np.array([raw.info["chs"][i]["loc"][:3] for i in meg]))[0]


def test_kit_with_reference_sensors():
    raw, centre = with_phantom("kit.con")
    dipole = mb.TDSEP().fit(raw).fit_dipoles(0, mne.make_sphere_model(centre, None))
    assert np.linalg.norm(dipole.pos[0] - centre - OFFSET) < 0.0005


def test_no_head_position():
    raw, centre = with_phantom("neuromag122_raw.fif")
    step = mb.TDSEP().fit(raw)
    with pytest.warns(RuntimeWarning, match="device coordinates"):
        dipole = step.fit_dipoles(0)
    assert np.linalg.norm(dipole.pos[0] - centre - OFFSET) < 0.002
    with pytest.raises(ValueError, match=r'Set info\["dev_head_t"\]'):
        step.fit_dipoles(0, bem="head-bem-sol.fif")
