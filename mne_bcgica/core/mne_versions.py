"""What differs between the MNE releases that we support, back to 1.10."""

import datetime
import inspect
from collections.abc import Callable
from typing import Any

import mne
import numpy as np

_DATES = {"datetime": datetime.datetime, "date": datetime.date}


def standard_montage() -> mne.channels.DigMontage:
    """Give the 10-05 positions on the Colin27 head, under either of their names."""
    renamed = "colin27_1005" in mne.channels.get_builtin_montages()
    return mne.channels.make_standard_montage(
        "colin27_1005" if renamed else "standard_1005"
    )


def known_options(function: Callable[..., Any], **options: Any) -> dict[str, Any]:
    """Give those of ``options`` that the installed MNE's function takes."""
    known = inspect.signature(function).parameters
    return {name: value for name, value in options.items() if name in known}


def info_to_json(info: mne.Info) -> dict[str, Any]:
    """Do ``Info.to_json_dict``, which 1.10 lacks."""
    return info.to_json_dict() if hasattr(info, "to_json_dict") else _to_json(info)


def info_from_json(content: dict[str, Any]) -> mne.Info:
    """Do ``Info.from_json_dict``, which 1.10 lacks."""
    if hasattr(mne.Info, "from_json_dict"):
        return mne.Info.from_json_dict(content)
    return mne.Info(_from_json(content))


def _to_json(value: Any) -> Any:
    match value:
        case np.ndarray() | np.generic():
            return value.tolist()
        case datetime.date():
            kind = "datetime" if isinstance(value, datetime.datetime) else "date"
            return {"_mne_type": kind, "value": value.isoformat()}
        case mne.transforms.Transform():
            return {"_mne_type": "Transform"} | _to_json(dict(value))
        case dict():
            return {key: _to_json(item) for key, item in value.items()}
        case list() | tuple():
            return [_to_json(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def _from_json(value: Any) -> Any:
    match value:
        case {"_mne_type": "Transform"}:
            matrix = np.array(value["trans"])
            return mne.transforms.Transform(value["from"], value["to"], matrix)
        case {"_mne_type": kind, "value": plain}:  # a date, or a named constant
            return _DATES[kind].fromisoformat(plain) if kind in _DATES else plain
        case dict():
            return {key: _from_json(item) for key, item in value.items()}
        case [_, *_] if all(isinstance(item, int | float | list) for item in value):
            return np.array(value)
        case list():
            return [_from_json(item) for item in value]
    return value
