"""What the benchmarks share: clusters, load and reporting."""
