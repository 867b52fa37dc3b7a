"""Other file types, read as blocks and converted to datasets."""
