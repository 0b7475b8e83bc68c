"""A list of files for each station: drawn at random, or planned together."""
