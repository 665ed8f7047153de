# Any scheduler, through snakemake-executor-plugin-cluster-generic. Give the submit command: see docs/cluster.md.
executor: cluster-generic
jobs: 100
cores: 4 # the most that one submission asks for
local-cores: 1
group-components:
  slices: 8 # slices a submission
retries: 2 # each with more memory and time
latency-wait: 60
