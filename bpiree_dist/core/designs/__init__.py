"""Products with the columns of A, for each way in which they are stored."""
