"""Source localisation guided by fMRI."""
