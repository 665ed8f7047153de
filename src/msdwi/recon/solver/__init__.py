"""IRLS MUSSELS and its priors."""
