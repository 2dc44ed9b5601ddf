"""The README's examples run, and every public name is documented."""

import inspect
import re
from pathlib import Path

import mne
import pytest
from numpydoc.validate import validate

import mne_bcgica as mb

ROOT = Path(__file__).parents[1]
# Sections that numpydoc only suggests, and the summary's place beside the quotes.
OPTIONAL = {"ES01", "EX01", "SA01", "GL01"}


def public_names():
    for module in (mb, mb.metrics, mb.simulation, mb.workflow):
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                yield f"{module.__name__}.{name}"
            if inspect.isclass(item):
                for member, value in vars(item).items():
                    documented = inspect.isfunction(value) or isinstance(
                        value, property
                    )
                    inherited = getattr(value, "__module__", "").startswith("sklearn")
                    if documented and not inherited and not member.startswith("_"):
                        yield f"{module.__name__}.{name}.{member}"


@pytest.mark.parametrize("name", list(public_names()))
def test_docstring(name):
    assert [e for e in validate(name)["errors"] if e[0] not in OPTIONAL] == []


def test_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.rst").read_text().split()
    names = [*mb.__all__, *mb.metrics.__all__, *mb.simulation.__all__]
    names += mb.workflow.__all__
    assert set(names) - set(page) == {"metrics", "simulation", "workflow"}


def test_readme_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan, truth = mb.simulation.simulate_scan(60, random_state=1)
    mne.export.export_raw("sub-01.vhdr", scan, verbose="error")
    examples = re.findall(
        r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S
    )
    scope = {}
    exec("".join(examples), scope)
    assert mb.metrics.snr(scope["raw"], truth) > 10.5
    assert Path("report.html").stat().st_size > 100_000
