"""Ready-to-run ServerApps."""
