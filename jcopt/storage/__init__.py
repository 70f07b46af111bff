"""Files: versioned archives, spreadsheets, the cache, and writing safely."""
