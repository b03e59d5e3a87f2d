"""Where a run tells of its workers, jobs and checkpoints."""

import logging

log = logging.getLogger("bpiree_dist")
