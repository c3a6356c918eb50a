"""Argument parsing and printing. Private: the public API is the `kustream` package."""
