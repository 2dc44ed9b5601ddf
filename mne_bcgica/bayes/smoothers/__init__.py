"""Kalman and particle smoothers, on the CPU and in CUDA."""
