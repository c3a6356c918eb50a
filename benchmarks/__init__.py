"""Speed and memory, each measured against its reference in one run. `make bench` runs them all."""
