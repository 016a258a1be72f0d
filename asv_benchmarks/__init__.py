"""Benchmarks for airspeed velocity; docs/development.md says how to run them."""
