"""This package has the masks that hide each site's numbers, and cancel in the sum over sites."""
