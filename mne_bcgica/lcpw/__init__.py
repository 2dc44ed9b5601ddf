"""The prewhitening beamformer with nulls on fMRI clusters."""
