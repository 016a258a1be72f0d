"""Simulated objects, coil arrays, masks and trajectories."""
