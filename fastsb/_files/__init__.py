"""Whole files from k-space to images: one, a folder of them, or a cluster's share."""
