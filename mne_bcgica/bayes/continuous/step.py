"""The side of BayesDenoiser that takes Raw, and the device that both sides run on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import mne
import numpy as np
from joblib import effective_n_jobs

from ...core.data import Inst
from ...core.log import warn
from ...core.parts import part_of
from ...core.store import saved
from ...core.transformer import Change, Transformer
from ..smoothers.backend import choose_backend, open_device
from ..smoothers.device import running_on
from .denoising import PARTS, Findings, denoise
from .fit import ContinuousFit, learn
from .header import ReducingChange
from .smoothing import Settings

_HARMLESS_CORNER = 0.3  # Hz; a high-pass above this is known to distort slow responses


class ContinuousSteps(Transformer):
    """What :class:`mne_bcgica.BayesDenoiser` does with Raw; it has the settings."""

    _saved = saved("", continuous="_continuous_", findings="_findings_")
    _continuous_: ContinuousFit | None = None
    _findings_: list[Findings] | None = None

    backend: str
    fmax: float | str | None
    model: str
    n_jobs: int | None
    n_particles: int
    noise: Any
    picks: Any
    random_state: Any
    space: str

    @contextmanager
    def _working(self, fit_by: str | None = None) -> Iterator[None]:
        with super()._working(fit_by), running_on(open_device(self.backend)) as device:
            yield
            if device.failure is not None:
                self.backend_ = "cpu"
                warn(f"The GPU failed ({device.failure}), so the CPU did the rest.")

    def _seed(self) -> int:
        if isinstance(self.random_state, np.random.RandomState):
            return int(self.random_state.randint(2**31))
        return int(np.random.default_rng(self.random_state).integers(2**31))

    def _is_continuous(self, inst: Inst) -> bool:
        """Say whether the input is Raw, which must hold of the fit too."""
        continuous = isinstance(inst, mne.io.BaseRaw)
        if continuous != (self._continuous_ is not None):
            raise TypeError(
                "A BayesDenoiser that was fitted on Raw takes Raw, and one fitted on "
                "trials takes trials, since their signals differ. Fit a new one, and "
                "give it any recording of noise as noise=."
            )
        return continuous

    def _fit_raw(self, raw: mne.io.BaseRaw) -> None:
        self.backend_ = choose_backend(self.backend)
        fit = self._continuous_ = learn(
            raw, self.picks, self.space, self.noise, self.fmax
        )
        main = max(
            fit.groups, key=lambda group: (group.space == "sss", len(group.scales))
        )
        self.space_, self.line_freq_ = main.space, main.line_freq
        self.fmax_ = min(fit.fmax or np.inf, fit.sfreq / 2)
        self.noise_models_: dict[str, Any] = {}
        for group in fit.groups:
            for i, model in enumerate(group.whole):
                if group.space == "channels":
                    own = group.ch_names[i], model.scaled(group.scales[i] ** 2)
                else:
                    own = f"{group.kind.upper()} component {i + 1}", model
                self.noise_models_.update([own])
        self._log_summary()

    def _transform_raw(self, raw: mne.io.BaseRaw) -> Change:
        picks, parts, self._findings_ = self._split(raw, PARTS[:1])
        self._warn_of_slow_responses(raw)
        return self._signal(picks, parts["signal"])

    def _warn_of_slow_responses(self, raw: mne.io.BaseRaw) -> None:
        """Warn if there are events to epoch on, and the drift reaches far up."""
        assert self._continuous_ is not None
        groups = self._continuous_.groups
        corner = max(np.median([m.corner for m in group.whole]) for group in groups)
        names = (text.lower() for text in raw.annotations.description)
        marked = any(not name.startswith(("bad", "edge")) for name in names)
        triggers = mne.pick_types(raw.info, stim=True)
        marked |= any(np.ptp(raw.get_data([pick])) > 0 for pick in triggers)
        if marked and corner > max(_HARMLESS_CORNER, raw.info["highpass"]):
            warn(
                f"The drift was removed up to {corner:.1f} Hz. Like a high-pass "
                "filter, that shrinks and bends slow responses such as the P300. To "
                "measure those, use BayesDenoiser on the epochs instead."
            )

    def _decompose_raw(self, raw: mne.io.BaseRaw) -> dict[str, Inst]:
        self._is_continuous(raw := self._fitted_input(raw))
        with self._working():
            picks, parts, _ = self._split(raw, PARTS)
        out = {"signal": self._signal(picks, parts.pop("signal")).write(raw.copy())}
        return out | {n: part_of(raw, picks, parts.pop(n), False) for n in PARTS[1:]}

    def _split(
        self, raw: mne.io.BaseRaw, names: tuple[str, ...]
    ) -> tuple[np.ndarray, dict[str, np.ndarray], list[Findings]]:
        assert self._continuous_ is not None
        self.backend_ = choose_backend(self.backend)
        count = int(self.n_particles) if self.model == "time_varying" else 0
        settings = Settings(count, self._seed(), effective_n_jobs(self.n_jobs))
        return denoise(self._continuous_, raw, settings, names)

    def _signal(self, picks: np.ndarray, data: np.ndarray) -> Change:
        assert self._continuous_ is not None
        reduced = (group for group in self._continuous_.groups if group.space == "sss")
        return ReducingChange(picks, data, group=next(reduced, None))
