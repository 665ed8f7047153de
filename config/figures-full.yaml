# The figures on simulated scans of the paper's full sizes. docs/paper.md says what this costs.
#   snakemake --cores 48 --configfile config/figures-full.yaml -- figures
results: ../results/figures-full
figures:
  shape_3t: [256, 256, 28]
  directions_3t: 60
  averages_3t: 2
  shape_7t: [192, 192, 100]
  directions_7t: 60
