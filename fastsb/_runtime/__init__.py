"""Threads, compilation, FFT plans, caches, memory and atomic files."""
