"""Runs the migrations on the connection that `bis.store.server.schema` hands over, inside its transaction."""

from alembic import context

attributes = context.config.attributes
context.configure(connection=attributes["connection"], version_table_schema="bis")
context.run_migrations()
