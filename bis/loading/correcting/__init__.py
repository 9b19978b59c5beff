"""Reading corrections: what is typed for `bis set`, `delete` and `rename`, and the edits in an exported file."""
