"""Speed, memory and accuracy on simulated scans: `make benchmark`. docs/performance.md has the current figures."""
