"""What a site computes in a round."""
