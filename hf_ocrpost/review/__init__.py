"""People's review of the doubtful places: in a local page, or in a table."""
