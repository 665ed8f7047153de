"""Drawing, the report of a scan and the quality-control tables."""
