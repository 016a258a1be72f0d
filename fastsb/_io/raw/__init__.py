"""From the readouts of a raw file to frames. ISMRMRD and twix differ only in how they fill the table of readouts."""
