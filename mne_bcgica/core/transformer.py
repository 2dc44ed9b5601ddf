"""The contract that every method keeps."""

from __future__ import annotations  # naming mne.Report would import it

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Self

import mne
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from . import store
from .data import Inst, kind_of, load, loaded, set_data
from .log import collect_warnings, log_level
from .migration import upgrade_step
from .preview import Preview, take_preview
from .report import Panel, add_panels, html_table, html_warnings, show_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CLASSES: dict[str, type[Transformer]] = {}
_FIRST_STEPS = {
    ("Epochs", "Raw"): "Apply it to the continuous recording first, then make epochs.",
    ("Evoked", "Raw"): "Apply it to the continuous recording, before you average.",
    ("Raw", "Epochs"): "Cut the recording into trials with mne.Epochs first.",
    ("Evoked", "Epochs"): "Give it the epochs, before you average.",
}


@dataclass
class Change:
    """New values for some channels, and for Raw any annotations to add."""

    picks: np.ndarray
    data: np.ndarray  # (..., len(picks), times)
    annotations: mne.Annotations | None = None

    def write(self, inst: Inst) -> Inst:
        """Make this change to a loaded object."""
        set_data(inst, self.picks, self.data)
        if (new := self.annotations) and isinstance(inst, mne.io.BaseRaw):
            inst.annotations.append(
                new.onset, new.duration, new.description, new.ch_names
            )
        return inst


class Transformer(BaseEstimator):
    """Base of every method: a scikit-learn estimator that works on MNE objects.

    Attributes
    ----------
    warnings_ : list of str
        What the latest fit and transform warned of.

    Notes
    -----
    A method names the objects it takes in ``_kinds``, and implements ``_fit`` and
    ``_transform``, which only read their input. ``_panels``, ``_summary`` and
    ``_methods`` describe the result. Whatever is learnt goes in attributes that end
    in an underscore, which are forgotten before the next fit. ``_saved`` gives them
    their names in a saved file; any that it does not list are saved under their own.
    """

    _kinds: ClassVar[tuple[str, ...]] = ("Raw",)
    _in_place: ClassVar[bool] = True
    _saved: ClassVar[dict[str, str]] = store.saved(
        "warnings",
        fitted_by="_fitted_by_",
        fit_warnings="_fit_warnings_",
        preview="_preview_",
    )
    _fitted_by_: str | None = None  # "user" or "apply"
    _preview_: Preview | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        _CLASSES.setdefault(cls.__name__, cls)
        bases = (getattr(base, "_saved", {}) for base in reversed(cls.__mro__))
        cls._saved = {name: item for names in bases for name, item in names.items()}

    def _check_settings(self) -> None:
        """Refuse arguments that are wrong whatever the data."""

    def _fit(self, inst: Inst) -> None:
        """Learn from ``inst``, which may be a Raw that is not loaded."""
        raise NotImplementedError

    def _transform(self, inst: Inst) -> Change | None:
        """Work out the change to a loaded ``inst``, or ``None`` for no change."""
        raise NotImplementedError

    def _fit_transform(self, inst: Inst) -> Change | None:
        """Do both; override this where they share work."""
        self._fit(inst)
        return self._transform(inst)

    def _panels(self) -> list[Panel]:
        """Give the pictures of what was found, and of ``_preview_`` if there is one."""
        return []

    def _summary(self) -> dict[str, object]:
        """Give the main results, by name, as plain text or numbers."""
        return {}

    def _methods(self) -> str:
        """Give sentences, with references, for the methods section of a paper."""
        return ""

    def fit(self, inst: Inst, y: None = None) -> Self:
        """Learn from a recording, which is left untouched.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked
            The data, of a kind that the method takes.
        y : None
            Ignored; there for scikit-learn's pipelines.

        Returns
        -------
        Transformer
            This step. From now on ``apply`` uses it as it is.
        """
        self._check_kind(inst)
        with self._working(fit_by="user"):
            if kind_of(inst) == "Epochs":
                inst = loaded(inst)  # loading drops bad epochs
            self._fit(inst)
        return self

    def transform(self, inst: Inst) -> Any:
        """Clean a copy of a recording with what was fitted.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked
            The data, which are left untouched.

        Returns
        -------
        Raw | Epochs | Evoked
            A new object of the same kind.
        """
        self._check_fitted()
        return self._on_copy(inst, fit_by=None)

    def fit_transform(self, inst: Inst, y: None = None) -> Any:
        """Learn from a recording and clean a copy of it.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked
            The data, which are left untouched.
        y : None
            Ignored; there for scikit-learn's pipelines.

        Returns
        -------
        Raw | Epochs | Evoked
            A new object of the same kind.
        """
        return self._on_copy(inst, fit_by="user")

    def apply(self, inst: Inst) -> Inst:
        """Clean a recording in place.

        A step that you fitted, or read from a file, is used as it is. Any other is
        fitted anew by each call.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked
            The data. If the step fails they stay as they were.

        Returns
        -------
        Raw | Epochs | Evoked
            The same object.
        """
        change = self._change_in_place(inst)
        return inst if change is None else change.write(inst)

    def plot(self, show: bool = True) -> Figure:
        """Show what the step found and what it changed.

        Parameters
        ----------
        show : bool
            Whether to open the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        self._check_fitted()
        text = "\n".join(f"{name}: {value}" for name, value in self._summary().items())
        fallback = Panel(type(self).__name__, lambda fig: fig.text(0.05, 0.3, text))
        return show_panels(self._panels() or [fallback], show)

    def add_to_report(self, report: mne.Report, title: str | None = None) -> None:
        """Add a section with the step's warnings, results, figures and methods text.

        Parameters
        ----------
        report : mne.Report
            The report to add to.
        title : str | None
            The section's title; by default the name of the class.
        """
        self._check_fitted()
        section = escape(title or type(self).__name__)
        settings = {"Settings": " ".join(repr(self).split())}
        text = html_warnings(self.warnings_) + html_table(self._summary() | settings)
        report.add_html(text, "Summary", section=section, tags=("mne-bcgica",))
        add_panels(report, self._panels(), section)
        if methods := self._methods():
            text = f"<p>{escape(methods)}</p>"
            report.add_html(text, "Methods", section=section, tags=("mne-bcgica",))

    def methods_paragraph(self) -> str:
        """Describe what the step did, for the methods section of a paper.

        Returns
        -------
        str
            Sentences with references; empty if there was nothing to do.
        """
        self._check_fitted()
        return self._methods()

    def save(self, fname: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save the settings and the fit, for :func:`mne_bcgica.read_transformer`.

        Parameters
        ----------
        fname : path-like
            The HDF5 file to write, usually ending in ``.h5``.
        overwrite : bool
            Whether to replace a file that exists.
        """
        names = {attribute: name for name, attribute in self._saved.items()}
        state = {names.get(key, key): item for key, item in self._results().items()}
        tree = [type(self).__name__, self.get_params(deep=False), state]
        store.write_tree(fname, tree, overwrite)

    def set_params(self, **params: Any) -> Self:
        """Change settings; the next ``apply`` then fits the step anew.

        Parameters
        ----------
        **params : dict
            New values for the constructor's arguments.

        Returns
        -------
        Transformer
            This step.
        """
        if self._fitted_by_ and params.keys() - {"verbose", "n_jobs"}:
            self._fitted_by_ = "apply"
        return super().set_params(**params)

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted_by_ is not None

    def _results(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name.endswith("_")}

    def _log_summary(self) -> None:
        said = (f"{name}: {value}" for name, value in self._summary().items())
        mne.utils.logger.info(f"{type(self).__name__}: " + "; ".join(said))

    def _check_fitted(self) -> None:
        if self._fitted_by_ is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted. Call fit, fit_transform "
                "or apply first."
            )

    def _check_kind(self, inst: Inst) -> None:
        if (kind := kind_of(inst)) not in self._kinds:
            cures = [_FIRST_STEPS.get((kind, wanted), "") for wanted in self._kinds]
            raise TypeError(
                f"{type(self).__name__} needs {' or '.join(self._kinds)}, but got "
                f"{kind}. {next(filter(None, cures), '')}".strip()
            )

    def _fitted_input(self, inst: Inst) -> Inst:
        """Give ``inst`` in memory, for a method that needs a fit and only reads."""
        self._check_fitted()
        self._check_kind(inst)
        return loaded(inst)

    def _check_in_place(self, inst: Inst) -> None:
        if not self._in_place:
            raise TypeError(
                f"{type(self).__name__} has no in-place form, since its result is not "
                "sensor data. Call fit and transform instead."
            )
        self._check_kind(inst)

    @contextmanager
    def _working(self, fit_by: str | None = None) -> Iterator[None]:
        """Set the log level and gather warnings. A failure keeps the earlier fit."""
        self._check_settings()
        earlier = self._results()
        if fit_by:
            self._replace_results({})
        try:
            with log_level(getattr(self, "verbose", None)), collect_warnings() as said:
                yield
        except BaseException:
            self._replace_results(earlier)
            raise
        if fit_by:
            self._fitted_by_, self._fit_warnings_ = fit_by, list(said)
        self.warnings_: list[str] = list(dict.fromkeys(self._fit_warnings_ + said))

    def _replace_results(self, results: dict[str, Any]) -> None:
        for name in self._results():
            delattr(self, name)
        self.__dict__.update(results)

    def _on_copy(self, inst: Inst, fit_by: str | None) -> Inst:
        self._check_kind(inst)
        inst = inst.copy()
        change = self._change(inst, fit_by)
        return inst if change is None else change.write(inst)

    def _change_in_place(self, inst: Inst) -> Change | None:
        self._check_in_place(inst)
        return self._change(inst, None if self._fitted_by_ == "user" else "apply")

    def _change(self, inst: Inst, fit_by: str | None) -> Change | None:
        with self._working(fit_by):
            load(inst)
            change = self._fit_transform(inst) if fit_by else self._transform(inst)
            self._preview_ = None
            if change is not None:
                if not np.isfinite(change.data.sum()):
                    raise RuntimeError(
                        f"{type(self).__name__} computed NaN or infinite samples, so "
                        "the data were left as they were. Please report this."
                    )
                self._preview_ = take_preview(inst, change.picks, change.data)
        return change


def read_transformer(fname: str | os.PathLike[str]) -> Transformer:
    """Read a step that was written by its ``save`` method. No code in it is run.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    Transformer
        The step. If it was fitted, ``apply`` uses it as it is.
    """
    tree, arrays, version = store.read_tree(fname)
    try:
        name = tree["parts"][0]
        # The package loads its methods on demand, and loading one registers it.
        getattr(import_module("mne_bcgica"), name, None)
        cls = _CLASSES[name]
        _, params, state = store.decode(tree, arrays, version)
        if version == 1:
            params, state = upgrade_step(cls, params, state)
        step = cls(**params)
        results = {k if k.endswith("_") else cls._saved[k]: v for k, v in state.items()}
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"{fname} holds something that this release does not know ({error}). "
            "Upgrade mne-bcgica, or import the module that defines the step."
        ) from error
    step._replace_results(results)
    if step._fitted_by_:
        step._fitted_by_ = "user"
    return step
