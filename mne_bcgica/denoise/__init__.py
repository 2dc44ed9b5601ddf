"""Denoising of MEG and EEG by their time structure."""
