"""Reconstruction of one slice. Takes arrays and knows no files."""
