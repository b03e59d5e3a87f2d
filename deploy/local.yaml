# Worker processes on this machine, on the loopback address. docs/clusters.md lists the settings.
system: local
jobs: 2
cores: 1
