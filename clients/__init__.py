"""Holds example ClientApps. Each has a ServerApp of the same name in strategies/."""
