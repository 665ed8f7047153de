"""Denoising and Gibbs removal, which are optional and come before any resampling.

The way in is `apply.filter_run`. `mppca.denoise` and `gibbs.unring` do the work, in place on a plain array.
"""

MIN_COMPONENTS = 10  # with fewer volumes or voxels, signal and noise cannot be told apart
