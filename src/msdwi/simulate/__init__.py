"""A simulated multi-shot diffusion scan of a brain, with its ground truth."""
