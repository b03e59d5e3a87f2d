# Workers as PBS Pro or OpenPBS jobs: bpiree solve ... --cluster deploy/pbs.yaml
# docs/clusters.md lists the settings and says how to size them.
system: pbs
jobs: 4
cores: 8
memory: 16GB
walltime: 02:00:00
# directives:
#   - -l place=pack
# queue: workq
# account: my-project
# interface: ib0              # the fast network, where the nodes have one
# scheduler_interface: eth0   # where the login node reaches them by another
# prologue:
#   - module load python
