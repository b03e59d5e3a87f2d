# Workers as SLURM jobs: bpiree solve ... --cluster deploy/slurm.yaml
# docs/clusters.md lists the settings and says how to size them.
system: slurm
jobs: 4
cores: 8
memory: 16GB
walltime: 02:00:00
# directives:
#   - --qos=normal
# omit: [--mem]               # where the site forbids that directive
# queue: compute
# account: my-project
# interface: ib0              # the fast network, where the nodes have one
# scheduler_interface: eth0   # where the login node reaches them by another
# prologue:
#   - module load python
