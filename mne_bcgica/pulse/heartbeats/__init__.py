"""Finding the heartbeats."""
