"""An EEG forward model on the fsaverage head that MNE ships."""

import functools
import tempfile
from numbers import Real
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, invert_transform
from mne.utils import logger
from scipy.optimize import least_squares
from scipy.spatial import ConvexHull

from ..core import store
from ..core.channels import channel_roles, list_names, with_positions
from ..core.log import Verbose, log_level, warn
from .cache import cached
from .spaces import FSAVERAGE, fsaverage_trans

_CENTRE = np.array([0.0, -0.02, 0.01])  # m; every ray from here leaves the skull once
_N_VERTICES = 642  # a layer; the first 642 of the inner skull are an even mesh
_CONDUCTIVITIES = (0.3, 0.006, 0.3)  # S/m of scalp, skull and brain, as in MNE
_SKULL_SHARE = 0.55  # of the way from the inner skull to the skin
_THICKEST_SKULL = 0.007  # m; under the brain, that way leads through face and neck
_THINNEST_COVER = 0.008  # m of skull and scalp; closer layers upset the solver
_DEEPEST_COVER = 0.05  # m; cuts off the neck, which so few vertices cannot follow
_MARGIN = 5.0  # mm from sources to the skull, near which the solution is poor
_ON_SCALP = 0.007  # m; a cap with a quarter of it farther off is of another shape
_ON_SPHERE = 5e-4  # m; no measured cap is this round
_OFF_SCALP = 0.02  # m; an electrode this far off after fitting is misplaced
_VOXEL = 4  # mm, of the MRI that MNE's morphs pass through; at 1 mm it takes 200 MB
_FIELD_OF_VIEW = 256  # mm, as in every FreeSurfer volume


def template_forward(
    info: mne.Info, pos: float | mne.SourceSpaces = 6.0, *, verbose: Verbose = None
) -> mne.Forward:
    """Make an EEG forward model on the fsaverage head, with no MRI and no download.

    The head is a three-layer boundary-element model. Its scalp and inner skull are
    those that MNE ships, and its outer skull is placed between them. The solved head,
    and the latest few models, are kept in ``~/.cache/mne-bcgica``, or in the folder
    that the environment variable ``MNE_BCGICA_CACHE`` names; empty, it keeps none.

    Parameters
    ----------
    info : mne.Info
        The recording's channels. With no montage, electrodes are placed by their
        10-05 names, as are those of an idealised, spherical montage. Any other cap
        that is not on the template's scalp is shifted and scaled to it.
    pos : float | mne.SourceSpaces
        The spacing in mm of a grid that fills the skull, or any source space of
        fsaverage.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    mne.Forward
        The model, with free orientations. Its MRI coordinates are MNI coordinates.
    """
    if not isinstance(info, mne.Info):
        raise TypeError(
            f"info must be an mne.Info, such as epochs.info; got {type(info).__name__}."
        )
    with log_level(verbose):
        info = _electrodes(info)
        _check_source_space(pos)
        _fit_to_scalp(info)
        if isinstance(pos, mne.SourceSpaces):
            forward = _solve(info, pos)
        else:
            places = [channel["loc"] for channel in info["chs"]]
            forward = cached(
                "fwd.h5",
                [info.ch_names, places, float(pos), _MARGIN, _VOXEL, *_key(_layers())],
                lambda: _solve(info, _grid(float(pos))),
                lambda path, made: store.write_tree(path, made, overwrite=False),
                lambda path: store.decode(*store.read_tree(path)),
            )
            forward["info"]["bads"] = list(info["bads"])
        logger.info(
            f"Template head: {forward['nchan']} electrodes, "
            f"{forward['nsource']} sources"
        )
    return forward


def _solve(info: mne.Info, src: mne.SourceSpaces) -> mne.Forward:
    return mne.make_forward_solution(
        info, fsaverage_trans(), src, _conductor(), meg=False, verbose="error"
    )


def _electrodes(info: mne.Info) -> mne.Info:
    """Give a copy of ``info`` with only the EEG channels that can be placed."""
    eeg = np.flatnonzero(channel_roles(info) == "eeg")
    if not len(eeg):
        raise ValueError(
            "The template head is for EEG, and there is no EEG channel. For MEG, use "
            "mne.make_forward_solution with the subject's head position."
        )
    info = mne.pick_info(info, eeg, verbose="error")
    if (placed := with_positions(info)) is None:
        raise ValueError(
            "The electrodes have neither positions nor 10-05 names. Call set_montage "
            "on the recording first."
        )
    if lost := [n for n in info.ch_names if n not in placed.ch_names + info["bads"]]:
        warn(
            f"Left out of the forward model, for want of a position: "
            f"{list_names(lost)}. Give them one with set_montage to use them."
        )
    return _by_name(placed) if _is_idealised(placed) else placed


def _is_idealised(info: mne.Info) -> bool:
    """Tell whether the electrodes are drawn on a sphere rather than on a head."""
    points = np.array([channel["loc"][:3] for channel in info["chs"]])
    middle, radius = _fit_sphere(points)
    return np.abs(np.linalg.norm(points - middle, axis=1) - radius).max() < _ON_SPHERE


def _by_name(info: mne.Info) -> mne.Info:
    """Give the electrodes their 10-05 places on a real head, if all have one."""
    named = with_positions(info.copy().set_montage(None, verbose="error"))
    if named is None or named.ch_names != info.ch_names:
        return info
    logger.info("The montage is a sphere, so electrodes are placed by their names")
    return named


def _fit_to_scalp(info: mne.Info) -> None:
    """Shift and scale a cap that is not on the scalp; MNE then projects it on."""
    to_mri = fsaverage_trans()
    points = apply_trans(to_mri, [channel["loc"][:3] for channel in info["chs"]])
    scalp = _read_surface("head")

    def heights(places: np.ndarray) -> np.ndarray:
        radii = np.linalg.norm(places - _CENTRE, axis=1)
        return radii - _reach(scalp, (places - _CENTRE) / radii[:, None])

    if np.percentile(np.abs(heights(points)), 75) > _ON_SCALP:
        middle, radius = _fit_sphere(points)
        unit = (points - middle) / radius
        start = [*_CENTRE, np.median(_reach(scalp, unit))]
        fit = least_squares(
            lambda x: heights(x[:3] + x[3] * unit),
            start,
            loss="soft_l1",
            f_scale=_ON_SCALP,
        ).x
        points = fit[:3] + fit[3] * unit
        logger.info(f"Fitted the cap to the template (scale {fit[3] / radius:.2f})")
        moved = apply_trans(invert_transform(to_mri), points)
        for channel, point in zip(info["chs"], moved, strict=True):
            channel["loc"][:3] = point
    if (off := np.abs(heights(points)) > _OFF_SCALP).any():
        warn(
            f"These electrodes lie over {1e3 * _OFF_SCALP:.0f} mm from the template's "
            f"scalp: {list_names(np.array(info.ch_names)[off].tolist())}. Check the "
            "montage, or mark them as bad."
        )


def _fit_sphere(points: np.ndarray) -> tuple[np.ndarray, float]:
    design = np.column_stack([2 * points, np.ones(len(points))])
    middle = np.linalg.lstsq(design, (points**2).sum(axis=1))[0][:3]
    return middle, float(np.median(np.linalg.norm(points - middle, axis=1)))


def _read_surface(name: str) -> dict[str, Any]:
    path = FSAVERAGE / f"fsaverage-{name}.fif"
    return mne.read_bem_surfaces(path, verbose="error")[0]


def _reach(surface: dict[str, Any], directions: np.ndarray) -> np.ndarray:
    """Give how far rays from the centre go before they first cross a surface."""
    corners = surface["rr"][surface["tris"]] - _CENTRE
    # A ray crosses the triangles of whose corners it is a positive mixture.
    mixtures = directions @ np.linalg.inv(corners)
    crosses = (mixtures > -1e-9).all(axis=-1)
    return 1 / np.where(crosses, mixtures.sum(axis=-1), 0).max(axis=0)


@functools.cache
def _conductor(sigmas: tuple[float, ...] = _CONDUCTIVITIES) -> mne.bem.ConductorModel:
    """Solve the three layers."""
    layers = _layers(sigmas)
    return cached(
        "bem-sol.fif",
        _key(layers),
        lambda: mne.make_bem_solution(layers, verbose="error"),
        functools.partial(mne.write_bem_solution, verbose="error"),
        functools.partial(mne.read_bem_solution, verbose="error"),
    )


def _key(layers: list[dict[str, Any]]) -> list[Any]:
    return [layer[name] for layer in layers for name in ("rr", "tris", "sigma")]


def _layers(sigmas: tuple[float, ...] = _CONDUCTIVITIES) -> list[dict[str, Any]]:
    """Give scalp, skull and brain, which share their rays and so cannot cross."""
    rays = _read_surface("inner_skull-bem")["rr"][:_N_VERTICES] - _CENTRE
    inner = np.linalg.norm(rays, axis=1)
    rays /= inner[:, None]
    cover = _reach(_read_surface("head"), rays) - inner
    cover = np.clip(cover, _THINNEST_COVER, _DEEPEST_COVER)
    skull = np.minimum(_SKULL_SHARE * cover, _THICKEST_SKULL)

    triangles = ConvexHull(rays).simplices
    inward = np.linalg.det(rays[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    layers = {
        FIFF.FIFFV_BEM_SURF_ID_HEAD: inner + cover,
        FIFF.FIFFV_BEM_SURF_ID_SKULL: inner + skull,
        FIFF.FIFFV_BEM_SURF_ID_BRAIN: inner,
    }
    return [
        mne.surface.complete_surface_info(
            {
                "id": kind,
                "sigma": sigma,
                "coord_frame": FIFF.FIFFV_COORD_MRI,
                "rr": _CENTRE + radii[:, None] * rays,
                "tris": triangles,
            },
            verbose="error",
        )
        for (kind, radii), sigma in zip(layers.items(), sigmas, strict=True)
    ]


def _check_source_space(pos: Any) -> None:
    if isinstance(pos, mne.SourceSpaces):
        if (subject := pos[0].get("subject_his_id")) not in (None, "fsaverage"):
            raise ValueError(
                f"The source space is of subject {subject!r}, not of fsaverage. Use "
                "mne.make_forward_solution with that subject's own head."
            )
    elif not isinstance(pos, Real) or not 1 <= float(pos) <= 50:
        raise ValueError(
            "pos must be a grid spacing from 1 to 50, in mm, or a source space; got "
            f"{pos!r}."
        )


def _grid(spacing: float) -> mne.SourceSpaces:
    """Fill the skull with a grid that MNE can turn into NIfTI images, and morph."""
    import nibabel

    # MNE wants an MRI for its geometry alone: a blank one with fsaverage's will do.
    axes = _VOXEL * np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
    size = _FIELD_OF_VIEW // _VOXEL
    affine = nibabel.affines.from_matvec(axes, -axes.sum(axis=1) * size / 2)
    blank = nibabel.MGHImage(np.zeros((size,) * 3, np.uint8), affine)
    with tempfile.TemporaryDirectory() as folder:
        nibabel.save(blank, path := Path(folder) / "T1.mgz")
        src = mne.setup_volume_source_space(
            pos=spacing,
            mri=path,
            bem=_conductor(),
            mindist=_MARGIN,
            verbose="error",
        )
    src[0].update(subject_his_id="fsaverage", mri_volume_name="T1.mgz")
    return src
