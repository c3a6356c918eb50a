"""Physics, matching rules and scores, without I/O. Private: the public API is the `kustream` package."""
