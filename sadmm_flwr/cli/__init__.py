"""The `sadmm` command."""
