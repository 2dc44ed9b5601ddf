"""The MR gradient artifact."""
