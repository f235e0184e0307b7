"""From the files that people save to the arrays that a model trains on."""
