"""Array mathematics. Nothing here imports MNE."""
