"""N-mode SVD of a channel x sample x segment tensor, as published."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import mne
import numpy as np

from ..core.channels import match_channels
from ..core.data import Inst, get_data, good_samples
from ..core.log import Verbose, warn
from ..core.parts import fitting_data, part_of
from ..core.report import Panel
from ..core.store import saved
from ..core.transformer import Change, Transformer
from ..numerics.whitening import per_type
from ..viz.change import change_panels
from .figures import draw_factors
from .tucker import estimate_ranks, feasible_ranks, multiply_modes, nmode_svd

_PARTS = ("residual", "low_rank")
_MOST_LOST = 0.1  # of the typical segment's power; white noise loses a few hundredths


class NModeSVD(Transformer):
    """Split a recording into a part of low multilinear rank, and the rest.

    The data are cut into segments, stacked as a channel x sample x segment tensor,
    and truncated in each mode until the factors converge. The low-rank part holds
    the largest events, whatever they are, so high-pass the data first, as the paper
    does at 1 Hz. To remove muscle, :class:`MuscleCleaner` does far better.

    Parameters
    ----------
    ranks : tuple of int | "auto"
        The ranks of the channel, sample and segment modes, lowered to what the data
        can have. ``"auto"`` counts each mode's singular values above the noise.
    segment : float
        The length of a segment in seconds. In Epochs each trial is one segment.
    keep : "residual" | "low_rank"
        The part that ``transform`` returns.
    picks : str | array-like | slice | None
        The channels to work on; by default all good EEG and MEG channels.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    factors_ : list of array
        The orthonormal factors of the channel, sample and segment modes. A segment
        that touches a BAD span is not fitted, and has no row.
    core_ : array
        The core tensor. With mixed sensor types, it is of data scaled by type.
    ranks_ : tuple of int
        The ranks that were used.
    explained_ : float
        The share of the tensor's sum of squares in the low-rank part.
    n_iter_ : int
        The number of iterations.
    ch_names_ : list of str
        The channels, in the order of the first factor.

    Notes
    -----
    The channel and sample factors and the core carry over to other recordings. The
    segment weights are found again, by least squares, in each that is transformed.

    References
    ----------
    H. Sahara and T. Hoya, "Separation of electroencephalogram from the artifacts by
    N-mode singular value decomposition".
    """

    _kinds = ("Raw", "Epochs")
    _saved = saved(
        "factors core ranks explained n_iter ch_names",
        info="_info_",
        channel_scales="_scale_",
    )

    def __init__(
        self,
        ranks: Sequence[int] | str = (1, 10, 10),
        segment: float = 1.0,
        keep: str = "residual",
        picks: Any = None,
        verbose: Verbose = None,
    ) -> None:
        self.ranks = ranks
        self.segment = segment
        self.keep = keep
        self.picks = picks
        self.verbose = verbose

    def decompose(self, inst: Inst) -> dict[str, Inst]:
        """Split a recording into two parts that add up to it.

        Parameters
        ----------
        inst : Raw | Epochs
            The data, which are left untouched.

        Returns
        -------
        dict
            ``"low_rank"`` and ``"residual"``. Other channels go to the residual.
        """
        inst, picks = (
            self._fitted_input(inst),
            match_channels(inst.info, self.ch_names_),
        )
        data = get_data(inst, picks)
        low_rank = self._low_rank(inst, data)
        return {
            "low_rank": part_of(inst, picks, low_rank, rest=False),
            "residual": part_of(inst, picks, data - low_rank, rest=True),
        }

    def _fit(self, inst: Inst) -> None:
        picks, data = fitting_data(inst, self.picks, 1, "NModeSVD")
        self._info_ = mne.pick_info(inst.info, picks, verbose="error")
        self.ch_names_ = list(self._info_.ch_names)
        tensor = self._good_tensor(inst, data)
        types = np.array(self._info_.get_channel_types())
        self._scale_ = np.ones(len(types))
        if len(set(types)) > 1:
            live = np.ptp(tensor, axis=(1, 2)) > 0
            self._scale_ = per_type(tensor, types, live, np.std)
            tensor /= self._scale_[:, None, None]

        if isinstance(self.ranks, str):
            self.ranks_ = estimate_ranks(tensor)
        else:
            self.ranks_ = feasible_ranks(tensor.shape, self.ranks)
        self.core_, self.factors_, self.n_iter_, converged = nmode_svd(
            tensor, self.ranks_
        )
        total = np.vdot(tensor, tensor) or 1.0
        self.explained_ = float(np.vdot(self.core_, self.core_) / total)
        if not converged:
            warn(f"NModeSVD did not converge in {self.n_iter_} iterations.")
        if self.ranks_[1] == min(tensor.shape[1], self.ranks_[0] * tensor.shape[2]):
            warn(
                f"With {tensor.shape[2]} segments, ranks {self.ranks_} truncate "
                "nothing in time, and only split off spatial patterns. Use lower "
                "ranks, shorter segments or more data."
            )
        self._log_summary()

    def _check_settings(self) -> None:
        if self.keep not in _PARTS:
            raise ValueError(f"keep must be one of {_PARTS}, got {self.keep!r}.")
        if not isinstance(self.segment, Real) or not 0 < float(self.segment) < np.inf:
            raise ValueError(
                f"segment must be a time in seconds above 0, got {self.segment!r}."
            )
        ranks = np.asarray(self.ranks)
        given = ranks.shape == (3,) and ranks.dtype.kind in "iu" and ranks.min() >= 1
        if not given and not (isinstance(self.ranks, str) and self.ranks == "auto"):
            raise ValueError(
                'ranks must be "auto", or three whole numbers from 1 up, for channels, '
                f"samples and segments; got {self.ranks!r}."
            )

    def _good_tensor(self, inst: Inst, data: np.ndarray) -> np.ndarray:
        if not isinstance(inst, mne.io.BaseRaw):
            return np.ascontiguousarray(data.transpose(1, 2, 0))
        length = min(max(1, round(self.segment * inst.info["sfreq"])), inst.n_times)
        whole = inst.n_times - inst.n_times % length
        good = good_samples(inst)[:whole].reshape(-1, length).all(axis=1)
        if not good.any():
            raise ValueError(
                f"Every segment of {self.segment:g} s touches a BAD span. Use a "
                "shorter segment, or remove some annotations."
            )
        stack = data[:, :whole].reshape(len(data), -1, length)[:, good]
        return np.ascontiguousarray(stack.transpose(0, 2, 1))

    def _low_rank(self, inst: Inst, data: np.ndarray) -> np.ndarray:
        length, fitted = len(self.factors_[1]), self._info_["sfreq"]
        raw = isinstance(inst, mne.io.BaseRaw)
        if not np.isclose(inst.info["sfreq"], fitted) or not (
            raw or data.shape[-1] == length
        ):
            raise ValueError(
                f"NModeSVD was fitted on segments of {length} samples at {fitted:g} "
                "Hz, and these data differ in rate or in trial length. Fit again."
            )
        if not raw:
            return self._project(data.transpose(1, 2, 0)).transpose(2, 0, 1)
        # A last short segment is filled with zeros.
        stack = np.pad(data, [(0, 0), (0, -inst.n_times % length)])
        tensor = stack.reshape(len(data), -1, length).transpose(0, 2, 1)
        joined = self._project(tensor).transpose(0, 2, 1).reshape(len(data), -1)
        return joined[:, : inst.n_times]

    def _project(self, tensor: np.ndarray) -> np.ndarray:
        """Project each segment on the core's slices; at convergence, Tucker's model."""
        channels, samples, _ = self.factors_
        small = multiply_modes(tensor, [channels.T / self._scale_, samples.T])
        slices = np.linalg.qr(self.core_.reshape(-1, self.ranks_[2]))[0]
        fitted = slices @ (slices.T @ small.reshape(len(slices), -1))
        back = channels * self._scale_[:, None]
        return multiply_modes(fitted.reshape(small.shape), [back, samples])

    def _transform(self, inst: Inst) -> Change:
        picks = match_channels(inst.info, self.ch_names_)
        data = get_data(inst, picks)
        low_rank = self._low_rank(inst, data)
        if self.keep == "low_rank":
            return Change(picks, low_rank)
        residual = data - low_rank
        if (lost := self._typical_loss(data, residual)) > _MOST_LOST:
            warn(
                f"NModeSVD removed {lost:.0%} of the power of the typical segment. It "
                "takes whatever is largest, brain signal too: clean EEG loses about "
                "half. To remove muscle and keep the brain, use MuscleCleaner."
            )
        return Change(picks, residual)

    def _typical_loss(self, data: np.ndarray, residual: np.ndarray) -> float:
        """Give the share of its variance that the median segment loses."""
        length, powers = min(len(self.factors_[1]), data.shape[-1]), []
        for part in (data, residual):
            if part.ndim == 2:
                whole = part[:, : part.shape[1] - part.shape[1] % length]
                part = whole.reshape(len(part), -1, length).transpose(1, 0, 2)
            powers.append(part.var(axis=-1) @ self._scale_**-2.0)
        live = powers[0] > 0
        return 1 - np.median(powers[1][live] / powers[0][live]) if live.any() else 0.0

    def _panels(self) -> list[Panel]:
        found = Panel(
            "Factors",
            lambda figure: draw_factors(figure, self.core_, self.factors_, self._info_),
            "The first channel factor, the first sample factors, and each fitted "
            "segment's share of the low-rank part.",
        )
        return [found, *change_panels(self._preview_)]

    def _summary(self) -> dict[str, object]:
        return {
            "Tensor": " × ".join(str(len(factor)) for factor in self.factors_),
            "Ranks": self.ranks_,
            "Power in the low-rank part": f"{self.explained_:.1%}",
            "Iterations": self.n_iter_,
        }

    def _methods(self) -> str:
        kept = "kept" if self.keep == "low_rank" else "subtracted"
        return (
            f"The data were arranged as a {self._summary()['Tensor']} tensor of "
            f"channels, samples and segments, and approximated at ranks {self.ranks_} "
            'by N-mode SVD iterated to convergence (Sahara and Hoya, "Separation of '
            "electroencephalogram from the artifacts by N-mode singular value "
            f'decomposition"). The approximation, {self.explained_:.1%} of the power, '
            f"was {kept}."
        )
