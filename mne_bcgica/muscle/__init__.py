"""Muscle bursts, and the N-mode SVD."""
