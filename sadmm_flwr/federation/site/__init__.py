"""This package holds what runs at a site: its rules, its answers and its audit log."""
