"""Scanner and array files in, images out."""
