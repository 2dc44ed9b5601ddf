"""Where a forward model's sources are, in each coordinate system."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, invert_transform
from scipy.spatial import KDTree

FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"
# One brain at several resolutions; the coarser ones are the finer ones' first vertices.
FSAVERAGES = ("fsaverage", *(f"fsaverage{n}" for n in range(3, 7)))

_ESTIMATES = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}


def check_forward(forward: Any) -> None:
    """Refuse anything but a forward model."""
    if not isinstance(forward, mne.Forward):
        raise TypeError(
            f"forward must be an mne.Forward, but got {type(forward).__name__}. Make "
            "one with template_forward or mne.make_forward_solution, or read one "
            "with mne.read_forward_solution."
        )


def fsaverage_trans() -> mne.transforms.Transform:
    """Give the transform from head coordinates to fsaverage's MRI."""
    return mne.read_trans(FSAVERAGE / "fsaverage-trans.fif", verbose="error")


def subject_of(forward: mne.Forward) -> str | None:
    """Give the name of the FreeSurfer subject, if the source space has one."""
    return forward["src"][0].get("subject_his_id")


def is_fsaverage(forward: mne.Forward) -> bool:
    """Tell whether the MRI is fsaverage's, whose coordinates are MNI coordinates."""
    if subject := subject_of(forward):
        return subject in FSAVERAGES
    to_mri = _head_to_mri(forward)["trans"]
    return np.allclose(to_mri, fsaverage_trans()["trans"], atol=1e-5)


def surface_ras(forward: mne.Forward) -> np.ndarray:
    """Give the sources' places in FreeSurfer's surface RAS (MNE's "MRI"), in mm."""
    if forward["coord_frame"] == FIFF.FIFFV_COORD_MRI:
        return 1e3 * forward["source_rr"]
    return 1e3 * apply_trans(_head_to_mri(forward), forward["source_rr"])


def _head_to_mri(forward: mne.Forward) -> mne.transforms.Transform:
    trans = forward["mri_head_t"]
    return trans if trans["to"] == FIFF.FIFFV_COORD_MRI else invert_transform(trans)


def scanner_ras(forward: mne.Forward, subjects_dir: Any) -> np.ndarray:
    """Give the sources' places in the coordinates of the subject's MRI file, in mm."""
    import nibabel

    places = surface_ras(forward)
    for space in forward["src"]:
        if space.get("mri_ras_t") is not None:
            return 1e3 * apply_trans(space["mri_ras_t"], places / 1e3)
    if is_fsaverage(forward):
        return places
    folder = _mri_folder(forward, subjects_dir, "scanner")
    for path in (folder / "orig.mgz", folder / "T1.mgz"):
        if path.is_file():
            header = nibabel.load(path).header
            affine = header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
            return apply_trans(affine, places)
    raise ValueError(
        f"Scanner coordinates need orig.mgz or T1.mgz, and {folder} has neither. "
        "Check subjects_dir."
    )


def mni(forward: mne.Forward, subjects_dir: Any) -> np.ndarray:
    """Give the sources' places in MNI coordinates, in mm."""
    places = surface_ras(forward)
    if is_fsaverage(forward):
        return places
    folder = _mri_folder(forward, subjects_dir, "MNI")
    try:
        trans = mne.read_talxfm(subject_of(forward), folder.parents[1], verbose="error")
    except OSError as error:
        raise ValueError(
            f"MNI coordinates need transforms/talairach.xfm and T1.mgz in {folder} "
            f"({error}). Run FreeSurfer's recon-all, or give a map in the subject's "
            "own space with space='scanner'."
        ) from error
    return 1e3 * apply_trans(trans, places / 1e3)


def _mri_folder(forward: mne.Forward, subjects_dir: Any, space: str) -> Path:
    if not (subject := subject_of(forward)):
        raise ValueError(
            f"The forward model names no subject, so its {space} coordinates are "
            "unknown. Make its source space with a subject, or pass space='surface' "
            "if the map is in the forward model's own MRI coordinates."
        )
    if (folder := subject_folder(subject, subjects_dir)) is None:
        raise ValueError(
            f"The {space} coordinates of subject {subject!r} are in its FreeSurfer "
            "folder. Pass subjects_dir."
        )
    return folder / "mri"


def subject_folder(subject: str | None, subjects_dir: Any) -> Path | None:
    """Give a subject's FreeSurfer folder, if it is known where subjects are."""
    subjects_dir = subjects_dir or mne.get_config("SUBJECTS_DIR")
    return (
        Path(subjects_dir).expanduser() / subject if subject and subjects_dir else None
    )


def grid_spacing(places: np.ndarray) -> float:
    """Give the usual distance from a source to its nearest neighbour."""
    return float(np.median(KDTree(places).query(places, 2)[0][:, 1]))


def make_estimate(
    forward: mne.Forward,
    data: Any,
    tmin: float = 0.0,
    tstep: float = 1.0,
    sources: np.ndarray | None = None,
) -> Any:
    """Wrap values for all sources, or some, in the source space's kind of estimate."""
    kind = _ESTIMATES.get(forward["src"].kind, mne.VolSourceEstimate)
    vertices = [space["vertno"].copy() for space in forward["src"]]
    if sources is not None:
        wanted = np.isin(np.arange(forward["nsource"]), sources)
        parts = np.split(wanted, np.cumsum([len(part) for part in vertices])[:-1])
        vertices = [part[kept] for part, kept in zip(vertices, parts, strict=True)]
    return kind(data, vertices, tmin, tstep, subject_of(forward))
