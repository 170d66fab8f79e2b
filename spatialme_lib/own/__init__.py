"""From an analyst's files and settings to checked models, and from fits to files."""
