"""What a run leaves on disk: names, the lock, records, tables and publishing."""
