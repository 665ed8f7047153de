# The paper's 7 T protocol, simulated at full size.
# 192 x 192, 100 slices, 61 volumes: about 80 GB of raw data and 18 GB of k-space. Set `slices` for less.
#   snakemake --cores 48 --configfile config/7t.yaml
results: ../results/7t
simulate:
  preset: 7t
