"""How many files in other people's layouts load right by the command that `bis inspect` prints."""
