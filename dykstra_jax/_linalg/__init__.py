"""Linear algebra that knows nothing of sets or methods."""
