"""Readers: each reduces a file to a header, an index of readouts, and their samples on request.

The way in is `readers.open_raw`, which recognises the format and gives a `raw_file.RawFile`. A reader reports what the
file says, and leaves sorting and correction to `msdwi.convert`. `nifti` takes an input that is already images.
"""
