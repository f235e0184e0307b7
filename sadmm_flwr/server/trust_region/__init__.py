"""The default method and `newton`: trust-region steps on the pooled objective."""
