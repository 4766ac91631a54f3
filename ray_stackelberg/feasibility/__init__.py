"""Moving real-valued actions onto the constraints of either player."""
