"""Susceptibility distortion."""
