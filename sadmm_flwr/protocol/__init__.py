"""The requests that the server sends, the replies that sites give, and the result of a run."""
