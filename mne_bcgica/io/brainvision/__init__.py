"""BrainVision: a header, a marker file and a data file."""
