"""The methods that MUSSELS is compared with."""
