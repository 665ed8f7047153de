"""Reading users' files, and writing ours.

`raw.readers.open_raw` opens raw data, `gradients.resolve.resolve_table` finds its gradient table, and `series.Series`
loads and saves images. `layout.ScanPaths` names every output. Whatever a user typed comes in through `text`.
"""
