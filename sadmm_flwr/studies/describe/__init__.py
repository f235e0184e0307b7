"""What comes before a model: the table of the patients, and their survival curves."""
