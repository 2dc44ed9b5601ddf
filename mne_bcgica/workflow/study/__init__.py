"""A BIDS study, cleaned on Dask."""

from .run import clean_study

__all__ = ["clean_study"]
