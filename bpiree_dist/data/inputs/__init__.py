"""Turn what the user gave as A and B into matrices whose rows correspond.

Plain arrays pass through without the readers being imported.
"""

from bpiree_dist.data.inputs.features import load_matrix
from bpiree_dist.data.inputs.pairing import Inputs, load_inputs
from bpiree_dist.data.inputs.request import read

__all__ = ["Inputs", "load_inputs", "load_matrix", "read"]
