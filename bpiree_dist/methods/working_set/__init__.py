"""The default method: scans of all of A, and refinement of the few columns that matter."""
