"""Algorithm 1 with its start, its weights, its stop and its regularisers."""
