"""Checks of arguments, and of whether data look like k-space."""
