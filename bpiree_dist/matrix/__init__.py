"""One column-block interface over arrays, sparse matrices and stores."""
