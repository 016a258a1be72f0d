"""The one way from frames to an image; `stages.py` lists its steps."""
