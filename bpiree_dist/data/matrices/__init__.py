"""Matrices that are used where they lie, and the arithmetic on their blocks."""
