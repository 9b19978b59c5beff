"""The `bis` command. Its modules import the numerical libraries only inside a command."""
