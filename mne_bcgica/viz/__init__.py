"""Figures. They draw the data they are handed, and compute no result."""
