"""Head motion, eddy currents and dropouts."""
