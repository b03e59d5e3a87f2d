"""Solve, follow paths, cross-validate and predict: check the input, build a problem, drive a method."""
