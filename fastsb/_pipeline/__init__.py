"""One path from a frame to an image; batches; folder runs, receipts and reports."""
