"""A study as the workflow sees it: its config, its scans, their resources, and the results folder."""
