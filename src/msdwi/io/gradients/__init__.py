"""Gradient tables. Inside msdwi directions are unit vectors in world RAS; only readers and writers convert.

The way in is `resolve.resolve_table`. `formats` parses a file, `weighting` gives each volume a b-value and a unit
vector, and `orientation` says which frame the vectors are in.
"""
