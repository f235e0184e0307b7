"""The Kronecker collector, which trains networks in few rounds. It is not in the paper."""
