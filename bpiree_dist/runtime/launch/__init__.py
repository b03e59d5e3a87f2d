"""Start a cluster from a file, keep it at strength, and take it down."""
