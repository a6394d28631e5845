"""Taking data from older copies, so that it need not be fetched."""
