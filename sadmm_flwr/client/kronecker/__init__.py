"""A site's part in the Kronecker collector, which trains networks. It is not in the paper."""
