"""The comparison of a multi-shot scan with a single-shot scan of the same head."""
