"""The sensors of an MEG helmet: their sphere, and what they see of magnetic dipoles."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

_PLANAR, _AXIAL = 0.0168, 0.05  # metres between a gradiometer's loops
_AXIAL_COILS = (
    FIFF.FIFFV_COIL_CTF_GRAD,
    FIFF.FIFFV_COIL_KIT_GRAD,
    FIFF.FIFFV_COIL_MAGNES_GRAD,
    FIFF.FIFFV_COIL_ARTEMIS123_GRAD,
    FIFF.FIFFV_COIL_KRISS_GRAD,
    FIFF.FIFFV_COIL_COMPUMEDICS_ADULT_GRAD,
)


def bare_sensors(info: mne.Info, picks: np.ndarray) -> mne.Info:
    """Give some MEG sensors without compensation, projectors or history.

    Their head coordinates are those of the device.
    """
    names = [info.ch_names[pick] for pick in picks]
    bare = mne.create_info(names, info["sfreq"], info.get_channel_types(picks))
    for channel, pick in zip(bare["chs"], picks, strict=True):
        channel["loc"] = info["chs"][pick]["loc"].copy()
        channel["coil_type"] = int(info["chs"][pick]["coil_type"]) & 0xFFFF  # no grade
    bare["dev_head_t"] = mne.transforms.Transform("meg", "head")
    return bare


def fit_sphere(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Give the centre and radius of the least-squares sphere through (n, 3) points."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, np.sum(points**2, axis=1))[0][:3]
    return centre, float(np.linalg.norm(points - centre, axis=1).mean())


def magnetic_fields(info: mne.Info, places: np.ndarray) -> np.ndarray:
    """Give the (channels, places, 3) fields of magnetic dipoles in head coordinates.

    Each loop of a coil is taken as a point.
    """
    turn, shift = np.hsplit(info["dev_head_t"]["trans"][:3], [3])
    axes = np.array([ch["loc"] for ch in info["chs"]]).reshape(-1, 4, 3) @ turn.T
    centres, across, normals = axes[:, 0] + shift.T, axes[:, 1], axes[:, 3]

    def flux(offsets: Any) -> np.ndarray:
        apart = (centres + offsets)[:, None] - places
        square = np.einsum("cpk,cpk->cp", apart, apart)[..., None]
        outward = apart @ normals[:, :, None]
        return 1e-7 * (3 * apart * outward / square - normals[:, None]) / square**1.5

    planar = np.array(info.get_channel_types())[:, None] == "grad"
    axial = np.isin([[ch["coil_type"]] for ch in info["chs"]], _AXIAL_COILS)
    first = np.where(planar, _PLANAR / 2 * across, 0)
    second = np.where(planar, -first, _AXIAL * normals)
    fields = flux(first) - (planar | axial)[..., None] * flux(second)
    return fields / np.where(planar, _PLANAR, 1)[..., None]
