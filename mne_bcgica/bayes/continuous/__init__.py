"""The ongoing brain signal in continuous MEG or EEG."""
