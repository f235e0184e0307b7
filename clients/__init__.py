"""Ready-to-run ClientApps."""
