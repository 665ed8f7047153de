"""Drawing, the report of a scan and the quality-control tables.

The way in is `stages.report_stage`. `results.Results` reads a scan's outputs, `pictures`, `charts` and `corrections`
draw them on the slices of `views`, and `page` fills in the HTML.
"""
