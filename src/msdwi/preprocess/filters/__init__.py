"""Denoising and Gibbs removal."""
