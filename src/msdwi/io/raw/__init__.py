"""Readers: each reduces a file to a header, an index of readouts, and their samples on request."""
