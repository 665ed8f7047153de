"""The reader of MATLAB, NumPy and BART arrays with a sidecar."""
