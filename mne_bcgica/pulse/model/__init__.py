"""The mean beat, its variation, and its independent components."""
