"""A simulated multi-shot diffusion scan of a brain, with its ground truth (docs/simulator.md).

Start from a `protocol.SimulatedProtocol`. The way in is `rawfile.write_scan`, which writes ISMRMRD.
`rawfile.simulate_kspace` gives the same k-space in memory, and `images.simulate_series` only noisy magnitudes.
"""
