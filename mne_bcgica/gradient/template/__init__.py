"""The model of the artifact in a block of volumes."""
