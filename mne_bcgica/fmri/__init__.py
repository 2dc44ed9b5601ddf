"""Events and regressors for fMRI models, on the clock of the image."""
