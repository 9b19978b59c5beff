"""Looking after a database: its schema, its backups and its users."""
