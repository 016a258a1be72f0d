"""What is measured from the data before a solve: coil maps, gradient delays and outliers."""
