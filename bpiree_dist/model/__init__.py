"""Losses, penalties and the problem that they define."""
