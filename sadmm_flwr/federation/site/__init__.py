"""What runs at a site: its rules, its answers and its audit log."""
