"""Recordings on disk: reading them with their faults named, writing without loss."""
