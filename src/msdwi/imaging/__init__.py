"""The stages from converted k-space to a NIfTI series: `recon`, with files."""
