"""A fit over remote sites."""
