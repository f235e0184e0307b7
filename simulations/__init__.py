"""The paper's experiments, comparisons and benchmarks."""
