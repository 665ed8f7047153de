"""Coil maps from unweighted k-space, and the phases that would corrupt them. Takes arrays and knows no files."""
