"""From reconstructed series to one corrected series and its brain mask.

The way in is `correction.correct`, which works in memory. It estimates `motion`, and undoes it together with
`distortion` in one resampling. `stage` loads the runs, applies the optional `filters` first, and saves the result.
"""
