"""Implements the `sadmm` command: its arguments, its subcommands and its terminal output."""
