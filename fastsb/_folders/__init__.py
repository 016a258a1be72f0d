"""Folder runs: jobs, their outputs, receipts, reports and resuming."""
