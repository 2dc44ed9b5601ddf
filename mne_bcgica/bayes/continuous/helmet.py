"""The fields that sources inside and outside a helmet can make."""

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial.distance import cdist

from ...core.channels import ssp_projector
from ...core.coils import bare_sensors, fit_sphere, magnetic_fields
from .interference import Dictionary

FEWEST_SENSORS = 96  # one more than the moments of maxwell_filter
_RADII = (0.05, 0.2)  # metres; sensors on a sphere outside these are not a helmet
# Metres from a sensor to the cortex, at the least: insulation or a cell, scalp, skull.
_CRYOGENIC_GAP, _ON_SCALP_GAP = 0.027, 0.015
_ON_SCALP_COILS = range(FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG, 9000)
_SHELLS = ((1.0, 400), (0.8, 200), (0.55, 60))  # share of the way out, and places
_LARGEST_BRAIN, _DEEP = 0.095, 0.05  # metres from the centre
_RIM = 0.2  # radians beyond the last sensor; further down are the jaw and the neck
_OUTSIDE = ((0.115, 120), (0.14, 120), (0.2, 60), (0.35, 40))  # metres, and places
_FACE, _LOWEST_BRAIN = 0.075, 0.08  # metres: the brain's reach that way, and down
OUTER_ORDER = 3  # as in maxwell_filter


def why_no_multipoles(info: mne.Info, picks: np.ndarray) -> str | None:
    """Say why these MEG channels cannot be split into inside and outside, if so."""
    if len(picks) < FEWEST_SENSORS:
        return (
            f"needs {FEWEST_SENSORS} good MEG channels or more, but there are "
            f"{len(picks)}"
        )
    if maxwell_record(info) is not None:
        return "is not for data whose outer moments have been removed, as by MaxFilter"
    loc = np.array([info["chs"][pick]["loc"] for pick in picks])
    placed = np.isfinite(loc).all() and loc[:, 9:].any(axis=1).all()
    if not placed or not _RADII[0] < fit_sphere(loc[:, :3])[1] < _RADII[1]:
        return "needs the positions and orientations of sensors that surround a head"
    return None


def maxwell_record(info: mne.Info) -> dict | None:
    """Give the header's record of a multipole expansion, which tells MNE the rank."""
    records = (r.get("max_info", {}).get("sss_info", {}) for r in info["proc_history"])
    return next((record for record in records if "in_order" in record), None)


def helmet_fields(info: mne.Info, picks: np.ndarray, scales: np.ndarray) -> Dictionary:
    """Give the fields of sources in and about the helmet, over ``scales``.

    They need no head position. Under a spherical helmet the principal fields of the
    brain's dipoles are the inner multipoles; under another they follow its shape.
    """
    bare = bare_sensors(info, picks)
    sensors = np.array([channel["loc"][:3] for channel in bare["chs"]])
    centre = fit_sphere(sensors)[0]
    on_scalp = any(ch["coil_type"] in _ON_SCALP_COILS for ch in bare["chs"])
    gap = _ON_SCALP_GAP if on_scalp else _CRYOGENIC_GAP
    inside, covered = _brain_places(sensors - centre, gap)
    seen = bare
    if info.compensation_grade and info["comps"]:  # needs the reference sensors
        seen = info.copy()
        seen["dev_head_t"] = bare["dev_head_t"]
    source = {"rr": inside + centre, "nn": np.tile([0.0, 0, 1], (len(inside), 1))}
    forward = mne.make_forward_solution(
        seen,
        None,
        mne.setup_volume_source_space(pos=source, verbose="error"),
        mne.make_sphere_model(centre, None, verbose="error"),
        eeg=False,
        verbose="error",
    )
    rows = [forward["sol"]["row_names"].index(name) for name in bare.ch_names]
    basis, _, _, n_inner = mne.preprocessing.compute_maxwell_basis(
        bare,
        origin=centre,
        int_order=1,
        ext_order=OUTER_ORDER,
        coord_frame="meg",
        regularize=None,
        bad_condition="ignore",
        verbose="error",
    )
    active = [projection for projection in info["projs"] if projection["active"]]
    into = ssp_projector(active, bare.ch_names) / scales[:, None]
    brain = forward["sol"]["data"][rows].reshape(len(rows), -1, 3)
    near = magnetic_fields(bare, _body_places(sensors - centre, gap) + centre)
    fields = (np.tensordot(into, x, 1) for x in (brain, near, basis[:, n_inner:]))
    return Dictionary(covered, *fields)


def _lattice(count: int, sensors: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give evenly spread directions, and the angle and range of each one's sensor."""
    height = 1 - (2 * np.arange(count) + 1) / count
    turn, ring = np.pi * (3 - np.sqrt(5)) * np.arange(count), np.sqrt(1 - height**2)
    rays = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])
    distances = np.linalg.norm(sensors, axis=1)
    angles = cdist(rays, sensors / distances[:, None])
    return rays, angles.min(axis=1), distances[angles.argmin(axis=1)]


def _brain_places(sensors: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Fill the helmet up to ``gap`` from the sensors; flag what they look down on."""
    places, covered = [], []
    for share, count in _SHELLS:
        rays, angles, distances = _lattice(count, sensors)
        face = (angles > _RIM) & (rays[:, 1] > 0.5)
        reach = share * np.clip(
            distances - gap, gap, np.where(face, _FACE, _LARGEST_BRAIN)
        )
        kept = reach * rays[:, 2] > -_LOWEST_BRAIN
        places.append((reach[:, None] * rays)[kept])
        covered.append(((angles < _RIM) | (reach < _DEEP))[kept])
    return np.concatenate(places), np.concatenate(covered)


def _body_places(sensors: np.ndarray, gap: float) -> np.ndarray:
    """Give places on the scalp, and in the face, the neck and the chest."""
    rays, angles, distances = _lattice(_SHELLS[0][1], sensors)
    places = [
        (np.minimum(distances - gap, _LARGEST_BRAIN)[:, None] * rays)[angles < _RIM]
    ]
    for radius, count in _OUTSIDE:
        rays, angles, _ = _lattice(count, sensors)
        places.append(radius * rays[angles > _RIM / 2])
    return np.concatenate(places)
