"""The responses as a prior: learnt once, then applied to each trial on its own."""
