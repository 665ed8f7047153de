"""Pulseq scans: raw data whose .seq file says what each readout is."""
