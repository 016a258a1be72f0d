"""From the readouts of a raw file to frames. The formats differ only in how they fill the table of readouts."""
