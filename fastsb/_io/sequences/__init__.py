"""A Pulseq sequence as the source of what a scan's own file does not say."""
