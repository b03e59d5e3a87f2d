"""A and B: readers, matrices, stores, and the pairing of rows."""
