"""Readers for raw data, and their conversion to per-slice k-space."""
