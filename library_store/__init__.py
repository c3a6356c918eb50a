"""Build, publish, open and search the library. Private: the public API is the `kustream` package."""
