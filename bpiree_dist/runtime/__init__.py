"""Where work runs, in how much memory, and how it survives failure."""
