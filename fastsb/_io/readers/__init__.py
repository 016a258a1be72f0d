"""One module for each format that is read. `formats.py` lists them."""
