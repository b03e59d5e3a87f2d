"""Penalties, one a file."""

from bpiree_dist.penalties.base import Penalty as Penalty
from bpiree_dist.penalties.base import ProxPenalty
from bpiree_dist.penalties.elastic_net import ElasticNet as ElasticNet
from bpiree_dist.penalties.groups import Groups as Groups
from bpiree_dist.penalties.l0 import L0 as L0
from bpiree_dist.penalties.l1 import L1 as L1
from bpiree_dist.penalties.log import Log as Log
from bpiree_dist.penalties.lp import Lp as Lp
from bpiree_dist.penalties.magnitudes import Magnitude as Magnitude
from bpiree_dist.penalties.mcp import MCP as MCP
from bpiree_dist.penalties.rows import Rows as Rows
from bpiree_dist.penalties.scad import SCAD as SCAD

NAMED_PENALTIES = dict(ProxPenalty.named)
"""The shipped penalties on entries, by the names that the command line takes."""
