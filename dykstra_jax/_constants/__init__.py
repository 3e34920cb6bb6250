"""Thresholds, tolerances and choices by platform, which any stage may read."""
