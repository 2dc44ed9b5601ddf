"""EEG recorded in an MR scanner: gradient and pulse artifacts."""
