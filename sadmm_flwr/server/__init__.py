"""What the server computes, on plain state, with no notion of nodes or time."""
