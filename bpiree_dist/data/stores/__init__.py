"""Zarr stores of checksummed column blocks: converting, reading and verifying."""
