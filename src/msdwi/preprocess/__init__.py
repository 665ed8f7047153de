"""Motion and eddy-current correction, the brain mask and the search for dropouts."""
