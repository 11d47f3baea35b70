"""What PostgreSQL knows about a table, and the text forms of its values."""
