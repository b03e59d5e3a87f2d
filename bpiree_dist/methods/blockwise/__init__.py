"""The parts that BPIREe and its baselines share."""
