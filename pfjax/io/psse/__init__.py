"""PSS/E files: RAW networks of revisions 30 to 35, and DYR records."""
