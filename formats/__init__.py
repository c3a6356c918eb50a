"""Granules, products and synthetic data. Private: the public API is the `kustream` package."""
