"""Separation by time-lagged covariances."""
