"""`slipmend ingest`, and the look-ups of a job that names a store."""
