"""`python -m bis` is the command."""

from bis.cli.main import main

if __name__ == "__main__":
    main()
