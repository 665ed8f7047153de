# One machine with many cores. Add `--resources mem_mb=N` to keep the jobs within N megabytes together.
cores: all
retries: 1
quiet: rules
