"""Evaluation reports and plots. Private: the public API is the `kustream` package."""
