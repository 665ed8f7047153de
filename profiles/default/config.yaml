# Snakemake applies this to every run of the Snakefile beside it.
keep-going: true # one scan's bad file does not stop the others
rerun-incomplete: true
scheduler: greedy # the default solves an integer program after every job
force-use-threads: true # the few `run:` rules write a line or two; a new process for each would cost seconds
shared-fs-usage: # all but source-cache, which is in the home folder
  [input-output, persistence, software-deployment, software-deployment-cache, sources, storage-local-copies]
