"""Holds example ServerApps. Each has a ClientApp of the same name in clients/."""
