"""Whole files and whole studies."""

from .clean import clean_file
from .outcome import Outcome
from .study.run import clean_study

__all__ = ["Outcome", "clean_file", "clean_study"]
