"""Susceptibility distortion: the B0 off-resonance field, and how it is undone.

The way in is `susceptibility.fit_pair`, which estimates the field from opposite phase encodings. `unwarp.Unwarper`
undoes it, with Jacobian modulation. `field` is the workflow's stage, which also takes a measured field map.
"""
