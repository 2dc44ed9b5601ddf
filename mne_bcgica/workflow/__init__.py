"""Whole files and whole studies."""
