"""The public calls on arrays, frames and scans. Each checks its arguments, and hands them to the pipeline."""
