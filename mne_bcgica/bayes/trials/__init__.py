"""The models of a trial's response and noise."""
