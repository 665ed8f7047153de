"""From a raw file to a series of images: the one pipeline, which Python callers and the workflow's stages share.

Start at `library.py`, whose four calls take the steps in order:

    describe.py     what a file holds, from its headers
    convert/        its k-space, a slice group at a time
    calibration/    the coil maps, and all else that the unweighted images show
    slices.py       a slice group's images, by `recon/`
    assemble.py     the series, with its sidecar and warnings

`arrays.py` takes the same steps for k-space that is already in memory.
"""
