"""The performance measures of a replication study, and their table."""
