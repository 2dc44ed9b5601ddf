"""The pulse artifact, or ballistocardiogram."""
