"""Reading fMRI maps, and finding a forward model's sources in them."""

import os
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import logger

from ..core.log import warn
from . import spaces

_SPACE_OF_CODE = {1: "scanner", 3: "mni", 4: "mni"}  # NIfTI's transform codes
# The left back corner (x, y in mm) of the MNI grids of SPM, FSL and ICBM 2009.
_MNI_CORNERS = np.array([[-78, -112], [-90, -126], [-96, -132], [-98, -134]])
_CORNER_SLACK = 1.01  # mm; resampling a template moves its corner by up to this


def read_image(image: Any, what: str) -> Any:
    """Give a nibabel image of one volume whose left and right are known."""
    import nibabel

    if isinstance(image, str | os.PathLike):
        if not (path := Path(image).expanduser()).is_file():
            raise FileNotFoundError(f"The {what} {path} does not exist.")
        try:
            image = nibabel.load(path)
        except nibabel.filebasedimages.ImageFileError as error:
            raise ValueError(
                f"{path} is not an image. Give a .nii or .nii.gz file, or an .img "
                "file with its .hdr beside it."
            ) from error
    if not isinstance(image, nibabel.spatialimages.SpatialImage):
        raise TypeError(
            f"The {what} must be a NIfTI file or a nibabel image, but got "
            f"{type(image).__name__}."
        )
    if len(image.shape) < 3 or np.prod(image.shape[3:]) != 1:
        raise ValueError(
            f"The {what} has shape {image.shape}, but must be one volume. Choose one, "
            "for instance with image.slicer[..., 0]."
        )
    _check_orientation(image, what)
    return image


def _check_orientation(image: Any, what: str) -> None:
    import nibabel

    known = image.affine is not None
    if isinstance(image, nibabel.Nifti1Pair):
        (sform, _), (qform, _) = image.get_sform(True), image.get_qform(True)
        forms = [form for form in (sform, qform) if form is not None]
        known &= bool(forms)
        if len({np.linalg.det(form) > 0 for form in forms}) > 1:
            warn(
                f"The {what}'s sform and qform disagree on left and right. The sform "
                "is used: check the sides in a viewer, and repair the header."
            )
    elif isinstance(image, nibabel.AnalyzeImage) and image.get_filename():
        known &= Path(image.get_filename()).with_suffix(".mat").is_file()
    if not known:
        raise ValueError(
            f"The {what} does not say which side is left: it has no sform, qform or "
            "SPM .mat file. Save it as NIfTI with the right affine."
        )


def canonical(image: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give the values, with 0 for NaN, and their affine, in right-front-up order."""
    from nibabel import orientations

    values = np.asarray(image.dataobj, dtype=float).reshape(image.shape[:3])
    turn = orientations.io_orientation(image.affine)
    affine = image.affine @ orientations.inv_ornt_aff(turn, values.shape)
    values = orientations.apply_orientation(values, turn)
    return np.where(np.isnan(values), 0.0, values), affine


def sample(volume: np.ndarray, affine: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Give the value of the voxel that holds each place, and 0 outside the volume."""
    # Rounding first settles a place on a voxel's face the same way every time.
    exact = apply_trans(np.linalg.inv(affine), places).round(3)
    voxels = np.floor(exact + 0.5).astype(int)
    inside = ((voxels >= 0) & (voxels < volume.shape)).all(axis=1)
    values = np.zeros(len(places), volume.dtype)
    values[inside] = volume[tuple(voxels[inside].T)]
    return values


def source_places(
    image: Any, forward: mne.Forward, space: str, subjects_dir: Any
) -> np.ndarray:
    """Give the sources' places, in mm, in the coordinates of an image."""
    if space == "auto":
        space = _guess_space(image, forward)
        logger.info(f"Reading the image with space={space!r}")
    if space == "mni":
        return spaces.mni(forward, subjects_dir)
    if space == "scanner":
        return spaces.scanner_ras(forward, subjects_dir)
    if space == "surface":
        return spaces.surface_ras(forward)
    raise ValueError(
        f"space must be 'auto', 'mni', 'scanner' or 'surface', but got {space!r}."
    )


def _guess_space(image: Any, forward: mne.Forward) -> str:
    stated = _stated_space(image)
    if spaces.is_fsaverage(forward):
        if stated == "scanner" and not _on_mni_grid(image):
            warn(
                "The image's header says scanner coordinates, but the forward model "
                "is on the template head. It is read as MNI: normalise it first if it "
                "is not, and pass space='mni' if it is."
            )
        return "mni"
    if not spaces.subject_of(forward):
        has_mri = any(part.get("mri_ras_t") is not None for part in forward["src"])
        space = "scanner" if has_mri else "surface"
        if stated != space:
            warn(
                "The forward model names no subject, so the image is taken to be "
                f"aligned with its MRI coordinates. Pass space={space!r} if it is."
            )
        return space
    # Tools often copy the code of the scan into a map that they have normalised.
    if _on_mni_grid(image):
        return "mni"
    if stated is None:
        warn(
            "The image's header does not say whether it is in MNI or in the subject's "
            "own space. It is on no usual MNI grid, so it is read as the subject's. "
            "Pass space='scanner' if that is right, and space='mni' if not."
        )
    return stated or "scanner"


def _stated_space(image: Any) -> str | None:
    import nibabel

    if not isinstance(image, nibabel.Nifti1Pair):
        return None
    code = int(image.header["sform_code"]) or int(image.header["qform_code"])
    return _SPACE_OF_CODE.get(code)


def _on_mni_grid(image: Any) -> bool:
    upright = np.count_nonzero(image.affine[:3, :3].round(4)) == 3
    ends = apply_trans(image.affine, [[0, 0, 0], np.array(image.shape[:3]) - 1])
    apart = np.abs(_MNI_CORNERS - ends.min(axis=0)[:2])
    return bool(upright and (apart < _CORNER_SLACK).all(axis=1).any())
