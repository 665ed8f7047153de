"""From reconstructed series to one corrected series and its brain mask.

The way in is `correction.correct`, which works in memory. It estimates `motion`, and undoes it together with
`distortion` in one resampling. On the way, `judge` compares every slice with its prediction and replaces those that do
not fit. `quality` measures the result, and `review` puts what was found into words. `stage` loads the runs, applies
the optional `filters` first, and saves the result.
"""
