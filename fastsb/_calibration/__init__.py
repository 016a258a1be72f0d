"""Coil maps from the fully sampled centre of k-space."""
