"""The fields that sources inside and outside a helmet can make."""

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial.distance import cdist

from ...core.channels import ssp_projector
from ...numerics.geometry import fit_sphere

FEWEST_SENSORS = 96  # one more than the moments of maxwell_filter
_RADII = (0.05, 0.2)  # metres; sensors on a sphere outside these are not a helmet
# Metres from a sensor to the cortex, at the least: insulation or a cell, scalp, skull.
_CRYOGENIC_GAP, _ON_SCALP_GAP = 0.027, 0.015
_ON_SCALP_COILS = range(FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG, 9000)
_SHELLS = ((1.0, 160), (0.75, 100), (0.45, 40))  # share of the way out, and places
_LARGEST_BRAIN, _DEEP = 0.09, 0.05  # metres from the centre
_RIM = 0.2  # radians beyond the last sensor; further down are the jaw and the neck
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
    """Give the header's record of a multipole expansion, from which MNE takes the rank."""
    records = (r.get("max_info", {}).get("sss_info", {}) for r in info["proc_history"])
    return next((record for record in records if "in_order" in record), None)


def helmet_fields(info: mne.Info, picks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the fields of dipoles that fill the helmet, and of the outer multipoles.

    They need no head position. Under a spherical helmet the principal fields of those
    dipoles are the inner multipoles; under another they follow its shape.
    """
    names = [info.ch_names[pick] for pick in picks]
    sensors = np.array([info["chs"][pick]["loc"][:3] for pick in picks])
    centre, plain = fit_sphere(sensors)[0], _uncompensated(info, picks)
    on_scalp = any(ch["coil_type"] in _ON_SCALP_COILS for ch in plain["chs"])
    places = _places(sensors - centre, _ON_SCALP_GAP if on_scalp else _CRYOGENIC_GAP)
    source = {"rr": places + centre, "nn": np.tile([0.0, 0, 1], (len(places), 1))}
    compensated = bool(info.compensation_grade and info["comps"])
    seen = in_device_frame(info) if compensated else plain
    forward = mne.make_forward_solution(
        seen,
        None,
        mne.setup_volume_source_space(pos=source, verbose="error"),
        mne.make_sphere_model(centre, None, verbose="error"),
        eeg=False,
        verbose="error",
    )
    rows = [forward["sol"]["row_names"].index(name) for name in names]
    basis, _, _, n_inner = mne.preprocessing.compute_maxwell_basis(
        plain,
        origin=centre,
        int_order=1,
        ext_order=OUTER_ORDER,
        coord_frame="meg",
        regularize=None,
        bad_condition="ignore",
        verbose="error",
    )
    projector = ssp_projector([p for p in info["projs"] if p["active"]], names)
    return projector @ forward["sol"]["data"][rows], projector @ basis[:, n_inner:]


def in_device_frame(info: mne.Info) -> mne.Info:
    """Give a copy whose head coordinates are those of the device."""
    info = info.copy()
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    return info


def _uncompensated(info: mne.Info, picks: np.ndarray) -> mne.Info:
    """Give the bare sensors: no references, projectors or history."""
    names = [info.ch_names[pick] for pick in picks]
    plain = mne.create_info(names, info["sfreq"], info.get_channel_types(picks))
    for bare, pick in zip(plain["chs"], picks, strict=True):
        bare["loc"] = info["chs"][pick]["loc"].copy()
        bare["coil_type"] = int(info["chs"][pick]["coil_type"]) & 0xFFFF  # no grade
    return in_device_frame(plain)


def _places(sensors: np.ndarray, gap: float) -> np.ndarray:
    """Spread places under the sensors, the outermost at ``gap`` from the nearest."""
    distances = np.linalg.norm(sensors, axis=1)
    towards, shells = sensors / distances[:, None], []
    for share, count in _SHELLS:
        height = 1 - (2 * np.arange(count) + 1) / count  # a Fibonacci lattice
        turn, ring = np.pi * (3 - np.sqrt(5)) * np.arange(count), np.sqrt(1 - height**2)
        rays = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])
        angles = cdist(rays, towards)
        reach = share * np.maximum(distances[angles.argmin(axis=1)] - gap, gap)
        covered = (angles.min(axis=1) < _RIM) | (reach < _DEEP)
        shells.append((np.minimum(reach, _LARGEST_BRAIN)[:, None] * rays)[covered])
    return np.concatenate(shells)
