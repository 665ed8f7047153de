"""The solver's compiled inner loops, on batches of images."""
