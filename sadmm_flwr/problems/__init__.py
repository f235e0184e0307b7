"""Local objectives and their derivatives."""
