"""Finding the runs and volumes of a scan."""
