# Slurm, through snakemake-executor-plugin-slurm. Give the account and the partition: see docs/cluster.md.
executor: slurm
jobs: 100
cores: 4 # the most that one submission asks for
local-cores: 1
group-components:
  slices: 8 # slices a submission
retries: 2 # each with more memory and time
latency-wait: 60
slurm-init-seconds-before-status-checks: 10
