"""The transformer contract, channel roles and saving."""
