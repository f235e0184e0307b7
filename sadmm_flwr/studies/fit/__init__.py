"""A study on tables: the job, the site, the model and its scores."""
