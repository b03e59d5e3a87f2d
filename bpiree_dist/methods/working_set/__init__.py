"""The default method: scans of all of A, and subproblems on the few columns that matter."""
