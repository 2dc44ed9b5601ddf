"""Readers, writers, the beats file and safe output."""
