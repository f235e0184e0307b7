"""What the server computes in a round, on plain state and with no transport."""
