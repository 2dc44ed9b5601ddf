"""Sequential Bayesian denoising."""
