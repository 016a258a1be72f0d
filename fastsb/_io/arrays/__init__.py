"""From an array in a file to frames: reading it in parts, and naming its axes."""
