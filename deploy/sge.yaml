# Workers as Grid Engine jobs: bpiree solve ... --cluster deploy/sge.yaml
# docs/clusters.md lists the settings and says how to size them.
system: sge
jobs: 4
cores: 8
memory: 16GB
walltime: 02:00:00
directives:                   # sites name these differently, so keep them in step with the above
  - -pe smp 8
  - -l h_rss=2G               # for each core
# queue: all.q
# account: my-project
# interface: ib0              # the fast network, where the nodes have one
# scheduler_interface: eth0   # where the login node reaches them by another
# prologue:
#   - module load python
