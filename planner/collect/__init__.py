"""`sitebounds collect`: from the readings that nodes have kept to a folder of CSV files."""
