"""Compiled loops. They check nothing: the operators own their shapes and buffers."""
