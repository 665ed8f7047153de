"""Gradient tables. Inside msdwi directions are unit vectors in world RAS; only readers and writers convert."""
